/* The exported functions and their lists. They are C because cffi answers 0, which is CKR_OK,
 * when Python is not there to ask. */

#include "types.h"

#define CKR_OK 0x00
#define CKR_GENERAL_ERROR 0x05
#define CKR_ARGUMENTS_BAD 0x07
#define CKR_BUFFER_TOO_SMALL 0x150
#define CKR_CRYPTOKI_NOT_INITIALIZED 0x190

/* Calls that never reach the engine: before it started, or after a Python host shut down. */
static CK_RV without_engine(const char *name)
{
    if (strcmp(name, "C_Initialize") == 0)
        return CKR_GENERAL_ERROR;
    /* Wrappers finalise from destructors. What they ask for is already true. */
    if (strcmp(name, "C_Finalize") == 0 && engine_started())
        return CKR_OK;
    return CKR_CRYPTOKI_NOT_INITIALIZED;
}

/* The engine adds one to its codes. cffi gives 0 when it cannot reach it, as from a Python host's
 * sub-interpreter, and that must not pass for success. */
static CK_RV from_engine(CK_RV result)
{
    raise_deferred();
    return result == 0 ? CKR_GENERAL_ERROR : result - 1;
}

/* A list holds the static twin of each function. The exported name could resolve to the
 * function of another PKCS#11 module in the same process. */
#define LOCAL(name, parameters) static CK_RV own_##name parameters;
#define FORWARD(name, parameters, arguments)           \
    static CK_RV engine_##name parameters;             \
    static CK_RV own_##name parameters                 \
    {                                                  \
        if (strcmp(#name, "C_Initialize") == 0)        \
            start_engine();                            \
        if (!engine_started() || !Py_IsInitialized())  \
            return without_engine(#name);              \
        return from_engine(engine_##name arguments);   \
    }
#include "functions.h"
#undef LOCAL
#undef FORWARD

#define FORWARD(name, parameters, arguments) LOCAL(name, parameters)

#define LOCAL(name, parameters) \
    __attribute__((visibility("default"), alias("own_" #name))) CK_RV name parameters;
#include "functions.h"
#undef LOCAL

typedef void (*any_function)(void);
#define LOCAL(name, parameters) (any_function)own_##name,

static const struct {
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
static const struct {
    CK_VERSION version;
    any_function functions[68];
} list_2_40 = {{2, 40}, {
#include "functions.h"
}};

static const CK_INTERFACE interfaces[] = {{"PKCS 11", &list_3_0, 0}, {"PKCS 11", &list_2_40, 0}};
#define INTERFACE_COUNT (sizeof interfaces / sizeof *interfaces)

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
            *found = each;
            return CKR_OK;
        }
    }
    return CKR_ARGUMENTS_BAD;
}
