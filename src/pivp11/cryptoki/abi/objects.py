"""Making, finding and reading objects."""

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library
from pivp11.cryptoki.abi.memory import Pointer, attribute_array, ffi, not_null, read_template
from pivp11.cryptoki.attributes import flag
from pivp11.cryptoki.return_codes import Refused, require


def C_CreateObject(handle: int, attributes: Pointer, count: int, made: Pointer) -> None:
    session = library.current().session(handle)
    not_null(made)
    template = read_template(attributes, count)
    if flag(template, ck.CKA_TOKEN):
        from pivp11.cryptoki import token_objects

        made[0] = token_objects.create(session, template)
    else:
        from pivp11.cryptoki import session_objects

        made[0] = session.card.add(session_objects.create(template), handle)


def C_CopyObject(handle: int, source: int, attributes: Pointer, count: int, made: Pointer) -> None:
    from pivp11.cryptoki import session_objects

    card = library.current().session(handle).card
    not_null(made)
    copy = session_objects.copy(card.object(source), read_template(attributes, count))
    made[0] = card.add(copy, handle)


def C_DestroyObject(handle: int, target: int) -> None:
    session = library.current().session(handle)
    found = session.card.object(target)
    require(found.flag(ck.CKA_DESTROYABLE), ck.CKR_ACTION_PROHIBITED)
    if found.credential:
        from pivp11.cryptoki import token_objects

        token_objects.destroy(session, found)
    else:
        session.card.remove(target)


def C_GetObjectSize(handle: int, target: int, size: Pointer) -> None:
    found = library.current().session(handle).card.object(target)
    not_null(size)
    known = sum(map(len, found.attributes.values()))
    size[0] = ck.CK_UNAVAILABLE_INFORMATION if found.object_class == ck.CKO_PRIVATE_KEY else known


def C_GetAttributeValue(handle: int, target: int, attributes: Pointer, count: int) -> None:
    found = library.current().session(handle).card.object(target)
    refusal = None
    for attribute in attribute_array(attributes, count):
        try:
            value = found.get(attribute.type)
            if attribute.pValue:
                require(attribute.ulValueLen >= len(value), ck.CKR_BUFFER_TOO_SMALL)
                ffi.memmove(attribute.pValue, value, len(value))
            attribute.ulValueLen = len(value)
        except Refused as problem:  # the other attributes are still answered
            attribute.ulValueLen = ck.CK_UNAVAILABLE_INFORMATION
            refusal = refusal or problem.code
    if refusal:
        raise Refused(refusal)


def C_SetAttributeValue(handle: int, target: int, attributes: Pointer, count: int) -> None:
    from pivp11.cryptoki import session_objects

    found = library.current().session(handle).card.object(target)
    session_objects.modify(found, read_template(attributes, count))


def C_FindObjectsInit(handle: int, attributes: Pointer, count: int) -> None:
    session = library.current().session(handle, poll=True)
    require(session.found is None, ck.CKR_OPERATION_ACTIVE)
    session.found = session.card.find(read_template(attributes, count))


def C_FindObjects(handle: int, handles: Pointer, room: int, count: Pointer) -> None:
    session = library.current().session(handle)
    not_null(handles, count)
    if session.found is None:
        raise Refused(ck.CKR_OPERATION_NOT_INITIALIZED)
    batch, session.found = session.found[:room], session.found[room:]
    handles[0 : len(batch)] = batch
    count[0] = len(batch)


def C_FindObjectsFinal(handle: int) -> None:
    session = library.current().session(handle)
    require(session.found is not None, ck.CKR_OPERATION_NOT_INITIALIZED)
    session.found = None
