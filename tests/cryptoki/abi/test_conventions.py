"""The rules of PKCS#11 that hold whatever the card."""

import ctypes as c

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.library import Library
from support import cards
from support.checks import encrypted
from support.p11 import UNAVAILABLE, Module, fails, mechanism, structure, template
from support.tools import ROOT

Interface = structure(name=c.c_char_p, functions=c.POINTER(c.c_size_t), flags=c.c_ulong)


@pytest.fixture
def state(embed):
    return embed(cards.issue(retired=1))


@pytest.fixture
def session(state, p11):
    return p11.start().open(login=True)


def test_lists_have_every_pointer(p11):
    old = c.POINTER(c.c_size_t)()
    p11.GetFunctionList(c.byref(old))
    assert old[0] & 0xFFFF == 40 << 8 | 2 and len(set(old[1:69]) - {0}) == 68
    count = c.c_ulong(1)
    found = (Interface * 2)()
    with fails("BUFFER_TOO_SMALL"):
        p11.GetInterfaceList(found, count)
    p11.GetInterfaceList(found, count)
    assert [each.name for each in found] == [b"PKCS 11"] * 2
    assert found[0].functions[0] & 0xFFFF == 3 and len(set(found[0].functions[1:93]) - {0}) == 92


@pytest.mark.parametrize(
    ("name", "version", "flags", "major"),
    [
        (None, None, 0, 3),
        (b"PKCS 11", b"\2\x28", 0, 2),
        (b"PKCS 11", b"\3\0", 0, 3),
        (b"Vendor", None, 0, None),
        (None, b"\2\x14", 0, None),
        (None, None, 1, None),
    ],
)
def test_get_interface(p11, name, version, flags, major):
    found = c.POINTER(Interface)()
    code = p11.code("GetInterface", name, version, c.byref(found), flags)
    assert code == ("OK" if major else "ARGUMENTS_BAD")
    assert (found[0].functions[0] & 0xFF if found else None) == major


def forwarded():
    rows = (ROOT / "p11shim/functions.h").read_text().split("\nFORWARD(C_")[2:]
    return [row.partition(",")[0] for row in rows]


def test_nothing_works_before_initialize(state, p11):
    p11.start().Finalize(None)
    assert {p11.code(name, *[0] * 9) for name in forwarded()} == {"CRYPTOKI_NOT_INITIALIZED"}


def test_null_arguments_never_crash_or_succeed(session):
    harmless = {"FindObjectsInit", "SessionCancel", "GenerateRandom"}
    for name in set(forwarded()) - harmless - {"Logout", "CloseSession", "GetInfo", "Finalize"}:
        assert session.module.code(name, session.handle, *[0] * 8) != "OK", name
    for name in ("GetSlotInfo", "GetTokenInfo", "GetMechanismList"):
        assert session.module.code(name, 0, None, None) == "ARGUMENTS_BAD"


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ((0, 0, 0, 0, 0, 0), "OK"),
        ((0, 0, 0, 0, 3, 0), "OK"),
        ((1, 1, 1, 1, 2, 0), "OK"),
        ((1, 1, 1, 1, 0, 0), "CANT_LOCK"),
        ((1, 0, 1, 1, 2, 0), "ARGUMENTS_BAD"),
        ((0, 0, 0, 0, 2, 1), "ARGUMENTS_BAD"),
    ],
)
def test_initialize_arguments(p11, arguments, code):
    assert p11.code("Initialize", (c.c_ulong * 6)(*arguments)) == code
    assert p11.code("Initialize", None) == (
        "CRYPTOKI_ALREADY_INITIALIZED" if code == "OK" else "OK"
    )
    assert p11.code("Finalize", 1) == "ARGUMENTS_BAD"


@pytest.mark.parametrize(
    ("fault", "code"),
    [(KeyError, "GENERAL_ERROR"), (GeneratorExit, "GENERAL_ERROR"), (MemoryError, "HOST_MEMORY")],
)
@pytest.mark.parametrize("route", ["embedded"], indirect=True)  # the fault is put in this process
def test_no_exception_reaches_the_host(p11, monkeypatch, capfd, fault, code):
    def broken(self):
        raise fault

    p11.start()
    monkeypatch.setattr(Library, "poll", broken)
    assert Module().code("GetSlotList", 0, None, c.c_ulong()) == code
    assert capfd.readouterr() == ("", "")


def test_a_short_buffer_keeps_the_operation(session):
    session.SignInit(mechanism("SHA256_RSA_PKCS"), session.one("01"))
    size = c.c_ulong(255)
    with fails("BUFFER_TOO_SMALL"):
        session.Sign(b"data", 4, c.create_string_buffer(255), size)
    assert size.value == 256
    signature = session.output("Sign", b"data", 4)
    session.verify(session.public("01"), b"data", signature)
    with fails("OPERATION_NOT_INITIALIZED"):
        session.output("Sign", b"data", 4)


def test_decrypting_into_an_exact_buffer_uses_the_card_once(insert, p11):
    card = insert()
    session = p11.start().open(login=True)
    session.DecryptInit(mechanism("RSA_PKCS"), session.one("03"))
    block, out, size = encrypted(card.state, "9D"), c.create_string_buffer(6), c.c_ulong(5)
    with fails("BUFFER_TOO_SMALL"):
        session.Decrypt(block, 256, out, size)
    session.Decrypt(block, 256, out, size)
    assert (out.raw, len(card.sent(cards.AUTHENTICATE))) == (b"secret", 1)


def test_each_attribute_is_answered_by_itself(session):
    asked, count = template(PRIME_1=[256], ID=[1], ISSUER=[99], LABEL=[2], MODULUS=None)
    with fails("ATTRIBUTE_SENSITIVE", "ATTRIBUTE_TYPE_INVALID", "BUFFER_TOO_SMALL"):
        session.GetAttributeValue(session.one("01"), asked, count)
    assert [each.size for each in asked] == [UNAVAILABLE, 1, UNAVAILABLE, UNAVAILABLE, 256]
    assert asked.buffers[1].raw[:1] == b"\1"


def test_login_is_shared_and_ends_with_the_last_session(state, p11):
    first, second = p11.start().open(), p11.open(writable=True)
    assert (first.state, second.state) == (ck.CKS_RO_PUBLIC_SESSION, ck.CKS_RW_PUBLIC_SESSION)
    with fails("USER_NOT_LOGGED_IN"):
        first.Logout()
    with fails("USER_TYPE_INVALID"):
        first.login(user=7)
    first.login()
    assert (first.state, second.state) == (ck.CKS_RO_USER_FUNCTIONS, ck.CKS_RW_USER_FUNCTIONS)
    with fails("USER_ALREADY_LOGGED_IN"):
        second.login()
    first.CloseSession()
    assert second.logged_in
    p11.CloseAllSessions(0)
    with fails("SESSION_HANDLE_INVALID"):
        second.find()
    assert not p11.open().logged_in
    assert (
        p11.code("OpenSession", 0, 0, None, None, c.c_ulong()) == "SESSION_PARALLEL_NOT_SUPPORTED"
    )
    with fails("SLOT_ID_INVALID"):
        p11.open(9)


def test_private_objects_go_with_the_login(session):
    key = session.one("01")
    session.Logout()
    assert session.ids(ck.CKO_PRIVATE_KEY) == ["04"]
    with fails("OBJECT_HANDLE_INVALID"):
        session.get(key, "ID")
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(key)


def test_operation_states(session):
    key, how = session.one("01"), mechanism("RSA_PKCS")
    session.SignInit(how, key)
    with fails("OPERATION_ACTIVE"):
        session.SignInit(how, key)
    with fails("DATA_LEN_RANGE"):
        session.output("Sign", bytes(246), 246)
    session.SignInit(how, key)  # the failure ended the last one
    session.SessionCancel(ck.CKF_SIGN)
    with fails("OPERATION_NOT_INITIALIZED"):
        session.SignUpdate(b"x", 1)
    with fails("OPERATION_NOT_INITIALIZED"):
        session.consent()
    session.FindObjectsInit(None, 0)
    with fails("OPERATION_ACTIVE"):
        session.FindObjectsInit(None, 0)


@pytest.mark.parametrize(
    ("how", "key", "code"),
    [
        ("ECDSA", "01", "KEY_TYPE_INCONSISTENT"),
        ("RSA_PKCS_OAEP", "01", "MECHANISM_INVALID"),
        (0x80001234, "01", "MECHANISM_INVALID"),
        ("RSA_PKCS_PSS", "01", "MECHANISM_PARAM_INVALID"),
        ("RSA_PKCS", "03", "KEY_FUNCTION_NOT_PERMITTED"),
        ("RSA_PKCS", None, "KEY_HANDLE_INVALID"),
    ],
)
def test_unfit_mechanisms_and_keys(session, how, key, code):
    with fails(code):
        session.SignInit(mechanism(how), session.one(key) if key else 0xFFFF0)


def test_session_objects(session):
    other = session.module.open()
    made = other.make("CreateObject", CLASS=ck.CKO_DATA, LABEL="note", VALUE=b"one")
    session.SetAttributeValue(made, *template(VALUE=b"two"))
    copy = session.make("CopyObject", made, LABEL="copy")
    assert session.find(TOKEN=False) == [made, copy]
    other.CloseSession()
    assert session.find(VALUE=b"two") == [copy]
    session.DestroyObject(copy)
    assert session.find(TOKEN=False) == []
    with fails("ACTION_PROHIBITED"):
        session.SetAttributeValue(session.one("01"), *template(LABEL="mine"))
    with fails("TEMPLATE_INCOMPLETE"):
        session.make("CreateObject", LABEL="no class")


def test_one_part_and_many_do_not_mix(session):
    session.DigestInit(mechanism("SHA256"))
    session.Digest(b"x", 1, None, c.c_ulong())
    with fails("OPERATION_ACTIVE"):
        session.output("DigestFinal")
    session.DigestInit(mechanism("SHA256"))
    session.DigestUpdate(b"x", 1)
    with fails("OPERATION_ACTIVE"):
        session.output("Digest", b"x", 1)
