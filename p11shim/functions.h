/* Every PKCS#11 function, in function list order, with the kind of each argument (calls.h).
 * FORWARD rows go to the engine, where the Python function of the same name answers. LOCAL rows
 * are answered in exports.c. */

FORWARD(C_Initialize, SETUP(arguments))
FORWARD(C_Finalize, UNREAD(reserved))
FORWARD(C_GetInfo, RESULT(CK_INFO, info))
LOCAL(C_GetFunctionList, (const void **list))
FORWARD(C_GetSlotList, FLAG(with_token), LIST(slots))
FORWARD(C_GetSlotInfo, VALUE(slot), RESULT(CK_SLOT_INFO, info))
FORWARD(C_GetTokenInfo, VALUE(slot), RESULT(CK_TOKEN_INFO, info))
FORWARD(C_GetMechanismList, VALUE(slot), LIST(types))
FORWARD(C_GetMechanismInfo, VALUE(slot), VALUE(type), RESULT(CK_MECHANISM_INFO, info))
FORWARD(C_InitToken, VALUE(slot), BYTES(pin), UNREAD(label))
FORWARD(C_InitPIN, VALUE(session), BYTES(pin))
FORWARD(C_SetPIN, VALUE(session), BYTES(old_pin), BYTES(new_pin))
FORWARD(C_OpenSession, VALUE(slot), VALUE(flags), UNREAD(application), UNREAD(notify),
        RESULT(CK_ULONG, handle))
FORWARD(C_CloseSession, VALUE(session))
FORWARD(C_CloseAllSessions, VALUE(slot))
FORWARD(C_GetSessionInfo, VALUE(session), RESULT(CK_SESSION_INFO, info))
FORWARD(C_GetOperationState, VALUE(session), OUTPUT(out))
FORWARD(C_SetOperationState, VALUE(session), BYTES(in), VALUE(encryption_key),
        VALUE(authentication_key))
FORWARD(C_Login, VALUE(session), VALUE(user), BYTES(pin))
FORWARD(C_Logout, VALUE(session))
FORWARD(C_CreateObject, VALUE(session), TEMPLATE(attributes), RESULT(CK_ULONG, handle))
FORWARD(C_CopyObject, VALUE(session), VALUE(object), TEMPLATE(attributes), RESULT(CK_ULONG, handle))
FORWARD(C_DestroyObject, VALUE(session), VALUE(object))
FORWARD(C_GetObjectSize, VALUE(session), VALUE(object), RESULT(CK_ULONG, size))
FORWARD(C_GetAttributeValue, VALUE(session), VALUE(object), QUERY(attributes))
FORWARD(C_SetAttributeValue, VALUE(session), VALUE(object), TEMPLATE(attributes))
FORWARD(C_FindObjectsInit, VALUE(session), TEMPLATE(attributes))
FORWARD(C_FindObjects, VALUE(session), BATCH(handles))
FORWARD(C_FindObjectsFinal, VALUE(session))
FORWARD(C_EncryptInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_Encrypt, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_EncryptUpdate, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_EncryptFinal, VALUE(session), OUTPUT(out))
FORWARD(C_DecryptInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_Decrypt, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_DecryptUpdate, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_DecryptFinal, VALUE(session), OUTPUT(out))
FORWARD(C_DigestInit, VALUE(session), MECHANISM(mechanism))
FORWARD(C_Digest, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_DigestUpdate, VALUE(session), BYTES(in))
FORWARD(C_DigestKey, VALUE(session), VALUE(key))
FORWARD(C_DigestFinal, VALUE(session), OUTPUT(out))
FORWARD(C_SignInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_Sign, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_SignUpdate, VALUE(session), BYTES(in))
FORWARD(C_SignFinal, VALUE(session), OUTPUT(out))
FORWARD(C_SignRecoverInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_SignRecover, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_VerifyInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_Verify, VALUE(session), BYTES(in), BYTES(signature))
FORWARD(C_VerifyUpdate, VALUE(session), BYTES(in))
FORWARD(C_VerifyFinal, VALUE(session), BYTES(signature))
FORWARD(C_VerifyRecoverInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_VerifyRecover, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_DigestEncryptUpdate, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_DecryptDigestUpdate, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_SignEncryptUpdate, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_DecryptVerifyUpdate, VALUE(session), BYTES(in), OUTPUT(out))
FORWARD(C_GenerateKey, VALUE(session), MECHANISM(mechanism), TEMPLATE(attributes),
        RESULT(CK_ULONG, handle))
FORWARD(C_GenerateKeyPair, VALUE(session), MECHANISM(mechanism), TEMPLATE(public),
        TEMPLATE(private), RESULT(CK_ULONG, public_handle), RESULT(CK_ULONG, private_handle))
FORWARD(C_WrapKey, VALUE(session), MECHANISM(mechanism), VALUE(wrapping_key), VALUE(key),
        OUTPUT(out))
FORWARD(C_UnwrapKey, VALUE(session), MECHANISM(mechanism), VALUE(key), BYTES(in),
        TEMPLATE(attributes), RESULT(CK_ULONG, handle))
FORWARD(C_DeriveKey, VALUE(session), MECHANISM(mechanism), VALUE(key), TEMPLATE(attributes),
        RESULT(CK_ULONG, handle))
FORWARD(C_SeedRandom, VALUE(session), BYTES(in))
FORWARD(C_GenerateRandom, VALUE(session), FILL(out))
FORWARD(C_GetFunctionStatus, VALUE(session))
FORWARD(C_CancelFunction, VALUE(session))
FORWARD(C_WaitForSlotEvent, VALUE(flags), RESULT(CK_ULONG, slot), UNREAD(reserved))

#ifndef ONLY_2_40
LOCAL(C_GetInterfaceList, (CK_INTERFACE *list, CK_ULONG *count))
LOCAL(C_GetInterface, (const char *name, CK_VERSION *version, const CK_INTERFACE **found,
        CK_ULONG flags))
FORWARD(C_LoginUser, VALUE(session), VALUE(user), BYTES(pin), BYTES(name))
FORWARD(C_SessionCancel, VALUE(session), VALUE(flags))
FORWARD(C_MessageEncryptInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_EncryptMessage, VALUE(session), UNREAD(parameter), VALUE(parameter_size),
        BYTES(associated), BYTES(in), OUTPUT(out))
FORWARD(C_EncryptMessageBegin, VALUE(session), UNREAD(parameter), VALUE(parameter_size),
        BYTES(associated))
FORWARD(C_EncryptMessageNext, VALUE(session), UNREAD(parameter), VALUE(parameter_size), BYTES(in),
        OUTPUT(out), VALUE(flags))
FORWARD(C_MessageEncryptFinal, VALUE(session))
FORWARD(C_MessageDecryptInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_DecryptMessage, VALUE(session), UNREAD(parameter), VALUE(parameter_size),
        BYTES(associated), BYTES(in), OUTPUT(out))
FORWARD(C_DecryptMessageBegin, VALUE(session), UNREAD(parameter), VALUE(parameter_size),
        BYTES(associated))
FORWARD(C_DecryptMessageNext, VALUE(session), UNREAD(parameter), VALUE(parameter_size), BYTES(in),
        OUTPUT(out), VALUE(flags))
FORWARD(C_MessageDecryptFinal, VALUE(session))
FORWARD(C_MessageSignInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_SignMessage, VALUE(session), UNREAD(parameter), VALUE(parameter_size), BYTES(in),
        OUTPUT(out))
FORWARD(C_SignMessageBegin, VALUE(session), UNREAD(parameter), VALUE(parameter_size))
FORWARD(C_SignMessageNext, VALUE(session), UNREAD(parameter), VALUE(parameter_size), BYTES(in),
        OUTPUT(out))
FORWARD(C_MessageSignFinal, VALUE(session))
FORWARD(C_MessageVerifyInit, VALUE(session), MECHANISM(mechanism), VALUE(key))
FORWARD(C_VerifyMessage, VALUE(session), UNREAD(parameter), VALUE(parameter_size), BYTES(in),
        BYTES(signature))
FORWARD(C_VerifyMessageBegin, VALUE(session), UNREAD(parameter), VALUE(parameter_size))
FORWARD(C_VerifyMessageNext, VALUE(session), UNREAD(parameter), VALUE(parameter_size), BYTES(in),
        BYTES(signature))
FORWARD(C_MessageVerifyFinal, VALUE(session))
#endif
