/* Every PKCS#11 function, in function list order: name, parameters, arguments.
 * FORWARD rows go to the engine; LOCAL rows are answered in exports.c without starting Python. */

FORWARD(C_Initialize, (void *arguments), (arguments))
FORWARD(C_Finalize, (void *reserved), (reserved))
FORWARD(C_GetInfo, (CK_INFO *info), (info))
LOCAL(C_GetFunctionList, (const void **list))
FORWARD(C_GetSlotList, (CK_BYTE with_token, CK_ULONG *slots, CK_ULONG *count),
        (with_token, slots, count))
FORWARD(C_GetSlotInfo, (CK_ULONG slot, CK_SLOT_INFO *info), (slot, info))
FORWARD(C_GetTokenInfo, (CK_ULONG slot, CK_TOKEN_INFO *info), (slot, info))
FORWARD(C_GetMechanismList, (CK_ULONG slot, CK_ULONG *types, CK_ULONG *count), (slot, types, count))
FORWARD(C_GetMechanismInfo, (CK_ULONG slot, CK_ULONG type, CK_MECHANISM_INFO *info),
        (slot, type, info))
FORWARD(C_InitToken, (CK_ULONG slot, CK_BYTE *pin, CK_ULONG pin_size, CK_BYTE *label),
        (slot, pin, pin_size, label))
FORWARD(C_InitPIN, (CK_ULONG session, CK_BYTE *pin, CK_ULONG pin_size), (session, pin, pin_size))
FORWARD(C_SetPIN, (CK_ULONG session, CK_BYTE *old_pin, CK_ULONG old_pin_size, CK_BYTE *new_pin,
        CK_ULONG new_pin_size), (session, old_pin, old_pin_size, new_pin, new_pin_size))
FORWARD(C_OpenSession, (CK_ULONG slot, CK_ULONG flags, void *application, void *notify,
        CK_ULONG *handle), (slot, flags, application, notify, handle))
FORWARD(C_CloseSession, (CK_ULONG session), (session))
FORWARD(C_CloseAllSessions, (CK_ULONG slot), (slot))
FORWARD(C_GetSessionInfo, (CK_ULONG session, CK_SESSION_INFO *info), (session, info))
FORWARD(C_GetOperationState, (CK_ULONG session, CK_BYTE *out, CK_ULONG *out_size),
        (session, out, out_size))
FORWARD(C_SetOperationState, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size,
        CK_ULONG encryption_key, CK_ULONG authentication_key),
        (session, in, in_size, encryption_key, authentication_key))
FORWARD(C_Login, (CK_ULONG session, CK_ULONG user, CK_BYTE *pin, CK_ULONG pin_size),
        (session, user, pin, pin_size))
FORWARD(C_Logout, (CK_ULONG session), (session))
FORWARD(C_CreateObject, (CK_ULONG session, CK_ATTRIBUTE *attributes, CK_ULONG attributes_count,
        CK_ULONG *handle), (session, attributes, attributes_count, handle))
FORWARD(C_CopyObject, (CK_ULONG session, CK_ULONG object, CK_ATTRIBUTE *attributes,
        CK_ULONG attributes_count, CK_ULONG *handle),
        (session, object, attributes, attributes_count, handle))
FORWARD(C_DestroyObject, (CK_ULONG session, CK_ULONG object), (session, object))
FORWARD(C_GetObjectSize, (CK_ULONG session, CK_ULONG object, CK_ULONG *size),
        (session, object, size))
FORWARD(C_GetAttributeValue, (CK_ULONG session, CK_ULONG object, CK_ATTRIBUTE *attributes,
        CK_ULONG attributes_count), (session, object, attributes, attributes_count))
FORWARD(C_SetAttributeValue, (CK_ULONG session, CK_ULONG object, CK_ATTRIBUTE *attributes,
        CK_ULONG attributes_count), (session, object, attributes, attributes_count))
FORWARD(C_FindObjectsInit, (CK_ULONG session, CK_ATTRIBUTE *attributes, CK_ULONG attributes_count),
        (session, attributes, attributes_count))
FORWARD(C_FindObjects, (CK_ULONG session, CK_ULONG *handles, CK_ULONG room, CK_ULONG *count),
        (session, handles, room, count))
FORWARD(C_FindObjectsFinal, (CK_ULONG session), (session))
FORWARD(C_EncryptInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_Encrypt, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_EncryptUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_EncryptFinal, (CK_ULONG session, CK_BYTE *out, CK_ULONG *out_size),
        (session, out, out_size))
FORWARD(C_DecryptInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_Decrypt, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_DecryptUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_DecryptFinal, (CK_ULONG session, CK_BYTE *out, CK_ULONG *out_size),
        (session, out, out_size))
FORWARD(C_DigestInit, (CK_ULONG session, CK_MECHANISM *mechanism), (session, mechanism))
FORWARD(C_Digest, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_DigestUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size), (session, in, in_size))
FORWARD(C_DigestKey, (CK_ULONG session, CK_ULONG key), (session, key))
FORWARD(C_DigestFinal, (CK_ULONG session, CK_BYTE *out, CK_ULONG *out_size),
        (session, out, out_size))
FORWARD(C_SignInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_Sign, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out, CK_ULONG *out_size),
        (session, in, in_size, out, out_size))
FORWARD(C_SignUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size), (session, in, in_size))
FORWARD(C_SignFinal, (CK_ULONG session, CK_BYTE *out, CK_ULONG *out_size), (session, out, out_size))
FORWARD(C_SignRecoverInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_SignRecover, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_VerifyInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_Verify, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *signature,
        CK_ULONG signature_size), (session, in, in_size, signature, signature_size))
FORWARD(C_VerifyUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size), (session, in, in_size))
FORWARD(C_VerifyFinal, (CK_ULONG session, CK_BYTE *signature, CK_ULONG signature_size),
        (session, signature, signature_size))
FORWARD(C_VerifyRecoverInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_VerifyRecover, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_DigestEncryptUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_DecryptDigestUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_SignEncryptUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_DecryptVerifyUpdate, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size), (session, in, in_size, out, out_size))
FORWARD(C_GenerateKey, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *attributes,
        CK_ULONG attributes_count, CK_ULONG *handle),
        (session, mechanism, attributes, attributes_count, handle))
FORWARD(C_GenerateKeyPair, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *public,
        CK_ULONG public_count, CK_ATTRIBUTE *private, CK_ULONG private_count,
        CK_ULONG *public_handle, CK_ULONG *private_handle),
        (session, mechanism, public, public_count, private, private_count, public_handle, private_handle))
FORWARD(C_WrapKey, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG wrapping_key, CK_ULONG key,
        CK_BYTE *out, CK_ULONG *out_size), (session, mechanism, wrapping_key, key, out, out_size))
FORWARD(C_UnwrapKey, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key, CK_BYTE *in,
        CK_ULONG in_size, CK_ATTRIBUTE *attributes, CK_ULONG attributes_count, CK_ULONG *handle),
        (session, mechanism, key, in, in_size, attributes, attributes_count, handle))
FORWARD(C_DeriveKey, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key,
        CK_ATTRIBUTE *attributes, CK_ULONG attributes_count, CK_ULONG *handle),
        (session, mechanism, key, attributes, attributes_count, handle))
FORWARD(C_SeedRandom, (CK_ULONG session, CK_BYTE *in, CK_ULONG in_size), (session, in, in_size))
FORWARD(C_GenerateRandom, (CK_ULONG session, CK_BYTE *out, CK_ULONG out_size),
        (session, out, out_size))
FORWARD(C_GetFunctionStatus, (CK_ULONG session), (session))
FORWARD(C_CancelFunction, (CK_ULONG session), (session))
FORWARD(C_WaitForSlotEvent, (CK_ULONG flags, CK_ULONG *slot, void *reserved),
        (flags, slot, reserved))

#ifndef ONLY_2_40
LOCAL(C_GetInterfaceList, (CK_INTERFACE *list, CK_ULONG *count))
LOCAL(C_GetInterface, (const char *name, CK_VERSION *version, const CK_INTERFACE **found,
        CK_ULONG flags))
FORWARD(C_LoginUser, (CK_ULONG session, CK_ULONG user, CK_BYTE *pin, CK_ULONG pin_size,
        CK_BYTE *name, CK_ULONG name_size), (session, user, pin, pin_size, name, name_size))
FORWARD(C_SessionCancel, (CK_ULONG session, CK_ULONG flags), (session, flags))
FORWARD(C_MessageEncryptInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_EncryptMessage, (CK_ULONG session, void *parameter, CK_ULONG parameter_size,
        CK_BYTE *associated, CK_ULONG associated_size, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size),
        (session, parameter, parameter_size, associated, associated_size, in, in_size, out, out_size))
FORWARD(C_EncryptMessageBegin, (CK_ULONG session, void *parameter, CK_ULONG parameter_size,
        CK_BYTE *associated, CK_ULONG associated_size),
        (session, parameter, parameter_size, associated, associated_size))
FORWARD(C_EncryptMessageNext, (CK_ULONG session, void *parameter, CK_ULONG parameter_size,
        CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out, CK_ULONG *out_size, CK_ULONG flags),
        (session, parameter, parameter_size, in, in_size, out, out_size, flags))
FORWARD(C_MessageEncryptFinal, (CK_ULONG session), (session))
FORWARD(C_MessageDecryptInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_DecryptMessage, (CK_ULONG session, void *parameter, CK_ULONG parameter_size,
        CK_BYTE *associated, CK_ULONG associated_size, CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out,
        CK_ULONG *out_size),
        (session, parameter, parameter_size, associated, associated_size, in, in_size, out, out_size))
FORWARD(C_DecryptMessageBegin, (CK_ULONG session, void *parameter, CK_ULONG parameter_size,
        CK_BYTE *associated, CK_ULONG associated_size),
        (session, parameter, parameter_size, associated, associated_size))
FORWARD(C_DecryptMessageNext, (CK_ULONG session, void *parameter, CK_ULONG parameter_size,
        CK_BYTE *in, CK_ULONG in_size, CK_BYTE *out, CK_ULONG *out_size, CK_ULONG flags),
        (session, parameter, parameter_size, in, in_size, out, out_size, flags))
FORWARD(C_MessageDecryptFinal, (CK_ULONG session), (session))
FORWARD(C_MessageSignInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_SignMessage, (CK_ULONG session, void *parameter, CK_ULONG parameter_size, CK_BYTE *in,
        CK_ULONG in_size, CK_BYTE *out, CK_ULONG *out_size),
        (session, parameter, parameter_size, in, in_size, out, out_size))
FORWARD(C_SignMessageBegin, (CK_ULONG session, void *parameter, CK_ULONG parameter_size),
        (session, parameter, parameter_size))
FORWARD(C_SignMessageNext, (CK_ULONG session, void *parameter, CK_ULONG parameter_size, CK_BYTE *in,
        CK_ULONG in_size, CK_BYTE *out, CK_ULONG *out_size),
        (session, parameter, parameter_size, in, in_size, out, out_size))
FORWARD(C_MessageSignFinal, (CK_ULONG session), (session))
FORWARD(C_MessageVerifyInit, (CK_ULONG session, CK_MECHANISM *mechanism, CK_ULONG key),
        (session, mechanism, key))
FORWARD(C_VerifyMessage, (CK_ULONG session, void *parameter, CK_ULONG parameter_size, CK_BYTE *in,
        CK_ULONG in_size, CK_BYTE *signature, CK_ULONG signature_size),
        (session, parameter, parameter_size, in, in_size, signature, signature_size))
FORWARD(C_VerifyMessageBegin, (CK_ULONG session, void *parameter, CK_ULONG parameter_size),
        (session, parameter, parameter_size))
FORWARD(C_VerifyMessageNext, (CK_ULONG session, void *parameter, CK_ULONG parameter_size,
        CK_BYTE *in, CK_ULONG in_size, CK_BYTE *signature, CK_ULONG signature_size),
        (session, parameter, parameter_size, in, in_size, signature, signature_size))
FORWARD(C_MessageVerifyFinal, (CK_ULONG session), (session))
#endif
