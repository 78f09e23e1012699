/* The exported functions and their lists. */

#include <stdlib.h>
#include <string.h>

#include "library.h"

/* A list holds the static twin of each function. The exported name could resolve to the
 * function of another PKCS#11 module in the same process. */
#define LOCAL(name, parameters)         \
    static CK_RV own_##name parameters; \
    EXPORT __attribute__((alias("own_" #name))) CK_RV name parameters;
#define FORWARD(name, ...)                                                       \
    LOCAL(name, (EACH(DECLARE, __VA_ARGS__)))                                    \
    static CK_RV own_##name(EACH(DECLARE, __VA_ARGS__))                          \
    {                                                                            \
        return forward(ID_##name, (struct argument[]){EACH(PACK, __VA_ARGS__)}); \
    }
#include "functions.h"
#undef LOCAL
#undef FORWARD

typedef void (*any_function)(void);
#define LOCAL(name, parameters) (any_function)own_##name,
#define FORWARD(name, ...) (any_function)own_##name,

/* Not const: the standard's types let a caller write to what it is given. */
static struct {
    CK_VERSION version;
    any_function functions[92];
} list_3_0 = {{3, 0}, {
#include "functions.h"
}};

/* C_GetInfo reports the version of the list that it was called through. */
static CK_RV get_info_2_40(CK_INFO *info)
{
    CK_RV result = own_C_GetInfo(info);
    if (result == CKR_OK)
        info->cryptokiVersion = (CK_VERSION){2, 40};
    return result;
}

#define ONLY_2_40
#define own_C_GetInfo get_info_2_40
static struct {
    CK_VERSION version;
    any_function functions[68];
} list_2_40 = {{2, 40}, {
#include "functions.h"
}};

static const CK_INTERFACE interfaces[] = {{"PKCS 11", &list_3_0, 0}, {"PKCS 11", &list_2_40, 0}};
#define INTERFACE_COUNT COUNT(interfaces)

/* pkcs11-spy puts its own list into the interface that it gets. Each caller must still get ours,
 * or the spy would call itself, and an earlier caller must keep what it wrote. */
static CK_INTERFACE *lend(const CK_INTERFACE *interface)
{
    static CK_INTERFACE *lent[INTERFACE_COUNT];
    pthread_mutex_lock(&library_lock);
    CK_INTERFACE **last = &lent[interface - interfaces];
    if ((*last == NULL || memcmp(*last, interface, sizeof *interface) != 0)
        && (*last = malloc(sizeof *interface)) != NULL)
        **last = *interface;
    CK_INTERFACE *copy = *last;
    pthread_mutex_unlock(&library_lock);
    return copy;
}

static CK_RV own_C_GetFunctionList(const void **list)
{
    if (list == NULL)
        return CKR_ARGUMENTS_BAD;
    *list = &list_2_40;
    return CKR_OK;
}

static CK_RV own_C_GetInterfaceList(CK_INTERFACE *list, CK_ULONG *count)
{
    if (count == NULL)
        return CKR_ARGUMENTS_BAD;
    int too_small = list != NULL && *count < INTERFACE_COUNT;
    *count = INTERFACE_COUNT;
    if (too_small)
        return CKR_BUFFER_TOO_SMALL;
    if (list != NULL)
        memcpy(list, interfaces, sizeof interfaces);
    return CKR_OK;
}

static CK_RV own_C_GetInterface(const char *name, CK_VERSION *version, const CK_INTERFACE **found,
                                CK_ULONG flags)
{
    if (found == NULL)
        return CKR_ARGUMENTS_BAD;
    for (const CK_INTERFACE *each = interfaces; each < interfaces + INTERFACE_COUNT; each++) {
        if ((name == NULL || strcmp(name, each->pInterfaceName) == 0)
            && (version == NULL || memcmp(version, each->pFunctionList, sizeof *version) == 0)
            && (flags & ~each->flags) == 0) {
            *found = lend(each);
            return *found ? CKR_OK : CKR_HOST_MEMORY;
        }
    }
    return CKR_ARGUMENTS_BAD;
}
