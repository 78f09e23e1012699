/* pivp11-probe LIBRARY: loads the library as a C host would, for `pivp11 doctor`. */

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#include "types.h"

static void *library;

static void *find(const char *name)
{
    void *function = dlsym(library, name);
    if (function == NULL) {
        fprintf(stderr, "The library has no %s.\n", name);
        exit(1);
    }
    return function;
}

static void check(const char *name, CK_RV result)
{
    if (result != 0) {
        fprintf(stderr, "%s failed with code 0x%lx.\n", name, result);
        exit(1);
    }
}

#define CALL(name, types, ...) check(#name, ((CK_RV(*) types)find(#name))(__VA_ARGS__))

int main(int count, char **arguments)
{
    CK_INFO info;
    CK_ULONG slots, tokens;
    if (count != 2) {
        fprintf(stderr, "Usage: pivp11-probe LIBRARY\n");
        return 2;
    }
    if ((library = dlopen(arguments[1], RTLD_NOW | RTLD_LOCAL)) == NULL) {
        fprintf(stderr, "%s\n", dlerror());
        return 1;
    }
    CALL(C_Initialize, (void *), NULL);
    CALL(C_GetInfo, (CK_INFO *), &info);
    CALL(C_GetSlotList, (CK_BYTE, CK_ULONG *, CK_ULONG *), 0, NULL, &slots);
    CALL(C_GetSlotList, (CK_BYTE, CK_ULONG *, CK_ULONG *), 1, NULL, &tokens);
    CALL(C_Finalize, (void *), NULL);
    const char *route = dlsym(RTLD_DEFAULT, "Py_IsInitialized") ? "embedded" : "separate";
    printf("route %s\nslots %lu\ntokens %lu\n", route, slots, tokens);
    return 0;
}
