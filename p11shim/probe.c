/* pivp11-probe LIBRARY [sign]: loads the library as a C host would, for `pivp11 doctor`.
 * With `sign` it also uses a virtual card, since most of the engine is loaded only for a card. */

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

/* Key 9E, which needs no PIN, with CKM_ECDSA_SHA256. */
static void sign(void)
{
    CK_ULONG session, key = 0, found, private_key = 3, size = 64;
    CK_BYTE id = 4, signature[64];
    CK_ATTRIBUTE wanted[] = {{0x0, &private_key, sizeof private_key}, {0x102, &id, 1}};
    CK_MECHANISM mechanism = {0x1044, NULL, 0};
    CALL(C_OpenSession, (CK_ULONG, CK_ULONG, void *, void *, CK_ULONG *), 0, 4, NULL, NULL,
         &session);
    CALL(C_FindObjectsInit, (CK_ULONG, CK_ATTRIBUTE *, CK_ULONG), session, wanted, 2);
    CALL(C_FindObjects, (CK_ULONG, CK_ULONG *, CK_ULONG, CK_ULONG *), session, &key, 1, &found);
    CALL(C_SignInit, (CK_ULONG, CK_MECHANISM *, CK_ULONG), session, &mechanism, key);
    CALL(C_Sign, (CK_ULONG, CK_BYTE *, CK_ULONG, CK_BYTE *, CK_ULONG *), session, &id, 1,
         signature, &size);
}

int main(int count, char **arguments)
{
    CK_INFO info;
    CK_ULONG slots, tokens;
    if (count != 2 && (count != 3 || getenv("PIVP11_VIRTUAL_CARD") == NULL)) {
        fprintf(stderr, "Usage: [PIVP11_VIRTUAL_CARD=FILE] pivp11-probe LIBRARY [sign]\n");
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
    if (count == 3)
        sign();
    CALL(C_Finalize, (void *), NULL);
    const char *route = dlsym(RTLD_DEFAULT, "Py_IsInitialized") ? "embedded" : "separate";
    printf("route %s\nslots %lu\ntokens %lu\n", route, slots, tokens);
    return 0;
}
