"""A virtual YubiKey's security domain, and its end of SCP03 and SCP11b."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from pivp11.errors import Error
from pivp11.iso7816 import atr, tlv
from pivp11.iso7816.apdu import Command, Ins, Reply, Status
from pivp11.keys.operations import crypto
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import KeyKind
from pivp11.piv.secure import scp
from pivp11.piv.secure.scp import SCP03_KEY, SCP11B_KEY, GpIns, ScpSession
from pivp11.virtual.applets.base import Refusal, require
from pivp11.virtual.state import CardState

if TYPE_CHECKING:
    from pivp11.virtual.issuing.authority import Authority

_FACTORY_SET = SCP03_KEY << 8 | 0xFF
_CERTIFICATES = 0x10000  # added to a key's name
_KEY_SIZE = 16


def add_keys(state: CardState, ca: "Authority") -> None:
    """What a new token has."""
    from pivp11.virtual.issuing import authority  # X.509 is slow to import

    key, name = SoftwareKey.generate("P-256"), SCP11B_KEY << 8 | 1
    certificate = ca.certify(key.public_key, "SCP11b", [authority.key_usage("key_agreement")])
    state.security_domain = {
        _FACTORY_SET: scp.FACTORY_KEY * 3,
        name: key.pkcs8,
        name | _CERTIFICATES: authority.der(certificate),
    }


def _block_cipher(key: bytes) -> Cipher[modes.CBC]:
    return Cipher(algorithms.AES(key), modes.CBC(bytes(_KEY_SIZE)))


def _replace_key(command: Command, store: dict[int, bytes], key: SoftwareKey) -> None:
    require(tlv.find(command.data[1:], 0xF0) == b"\0", Status.WRONG_DATA)  # P-256
    replaced = SCP11B_KEY << 8 | command.p1
    for name in (replaced, replaced | _CERTIFICATES):
        store.pop(name, None)
    store[SCP11B_KEY << 8 | command.data[0]] = key.pkcs8


class SecurityDomain:
    """An applet, which also stands in front of the others."""

    def __init__(self, state: CardState) -> None:
        self._state = state
        self.deselect()

    @property
    def _store(self) -> dict[int, bytes]:
        return self._state.security_domain or {_FACTORY_SET: scp.FACTORY_KEY * 3}

    def answers_to(self, aid: bytes) -> bool:
        return aid == scp.DOMAIN_AID

    def select(self, aid: bytes) -> bytes:
        return b""

    def deselect(self) -> None:
        self._session: ScpSession | None = None
        self._awaited = b""  # the host's cryptogram, between the two steps of SCP03
        self._wrapping_key = b""  # only SCP03 proves who the host is

    def carry(
        self, command: Command, extended: bool, process: Callable[[Command], Reply], for_piv: bool
    ) -> Reply:
        """Takes the wrapping off a command, if it has any, and puts it on the reply."""
        try:
            if command.cla & scp.WRAPPED:
                return self._carry_wrapped(command, extended, process)
            self.deselect()
            if (command.cla, command.ins) == (scp.PROPRIETARY, GpIns.INITIALIZE_UPDATE):
                return Reply(self._start_scp03(command), Status.OK)
            if (command.cla, command.ins) == (scp.PROPRIETARY, GpIns.INTERNAL_AUTHENTICATE):
                return Reply(self._start_scp11b(command), Status.OK)
        except Error:
            self.deselect()
            raise Refusal(Status.SECURITY_NOT_SATISFIED) from None
        guarded = for_piv and self._state.fips and atr.is_contactless(self._state.atr)
        require(command.ins == Ins.SELECT or not guarded, Status.CONDITIONS_NOT_SATISFIED)
        return process(command)

    def _carry_wrapped(
        self, command: Command, extended: bool, process: Callable[[Command], Reply]
    ) -> Reply:
        session, self._session = self._session, None
        if session is None:
            raise Refusal(Status.SECURITY_NOT_SATISFIED)
        if self._awaited:
            proof = session.without_mac(command, extended)
            said = proof.ins, proof.p1, proof.data
            wanted = GpIns.EXTERNAL_AUTHENTICATE, scp.FULL_PROTECTION, self._awaited
            require(said == wanted, Status.SECURITY_NOT_SATISFIED)
            self._session, self._awaited = session, b""
            return Reply(b"", Status.OK)
        inner = session.unwrap_command(command, extended)
        self._session = session
        reply = process(inner)
        return session.wrap_reply(reply) if reply.ok else Reply(b"", reply.status)

    def _key(self, identifier: int, version: int) -> int:
        for name in self._store:
            if name >> 8 == identifier and version in (0, name & 0xFF):
                return name
        raise Refusal(Status.UNKNOWN_REFERENCE)

    def _start_scp03(self, command: Command) -> bytes:
        require(len(command.data) == scp.CHALLENGE_SIZE, Status.WRONG_LENGTH)
        name, challenge = self._key(SCP03_KEY, command.p1), os.urandom(scp.CHALLENGE_SIZE)
        keys = self._store[name]
        size = len(keys) // 3
        require(size in (16, 24, 32), Status.FAULT)
        self._session, proof, self._awaited = scp.scp03(
            keys[:size], keys[size : 2 * size], command.data + challenge
        )
        self._wrapping_key = keys[2 * size : 3 * size]
        return self._state.serial.to_bytes(10) + bytes([name & 0xFF, 3, 0x60]) + challenge + proof

    def _start_scp11b(self, command: Command) -> bytes:
        require(command.p2 == SCP11B_KEY, Status.UNKNOWN_REFERENCE)
        static = SoftwareKey.from_pkcs8(self._store[self._key(SCP11B_KEY, command.p1)])
        require(command.data.startswith(scp.SCP11B_TERMS), Status.WRONG_DATA)
        point = tlv.find(command.data, scp.EPHEMERAL_KEY)
        ours = SoftwareKey.generate(static.public_key.algorithm)
        shown = tlv.encode(scp.EPHEMERAL_KEY, ours.public_key.value)
        secrets = crypto.agree(ours, point), crypto.agree(static, point)
        self._session = scp.scp11b(*secrets, command.data + shown)
        return shown + tlv.encode(scp.RECEIPT, self._session.chained)

    def handle(self, command: Command) -> bytes:
        if command.ins == GpIns.GET_DATA:
            return self._get_data(command.p1 << 8 | command.p2, command.data)
        writers: dict[int, Callable[[Command, dict[int, bytes]], bytes]] = {
            GpIns.PUT_KEY: self._put_keys,
            GpIns.GENERATE_KEY: self._generate,
            GpIns.STORE_DATA: self._store_certificates,
        }
        require(command.ins in writers, Status.UNKNOWN_INSTRUCTION)
        require(self._session and self._wrapping_key, Status.SECURITY_NOT_SATISFIED)
        require(command.data, Status.WRONG_LENGTH)
        store = dict(self._store)
        answer = writers[command.ins](command, store)
        self._state.security_domain = store
        return answer

    def _get_data(self, tag: int, data: bytes) -> bytes:
        if tag == scp.KEY_INFORMATION:
            return b"".join(
                tlv.encode(scp.KEY_ENTRY, (name + (part << 8)).to_bytes(2), kind)
                for name in self._store
                if name < _CERTIFICATES
                for part, kind in enumerate(
                    [b"\x88\x10"] * 3 if name >> 8 == SCP03_KEY else [b"\xb1\x20\xf0\0"]
                )
            )
        require(tag == scp.CERTIFICATE_STORE, Status.UNKNOWN_REFERENCE)
        name = int.from_bytes(tlv.find(data, scp.CONTROL, scp.KEY_NAME)) | _CERTIFICATES
        require(name in self._store, Status.UNKNOWN_REFERENCE)
        return self._store[name]

    def _put_keys(self, command: Command, store: dict[int, bytes]) -> bytes:
        """Each of SCP03's three is its type, its length, the wrapped key and a check value."""
        if command.p2 == SCP11B_KEY:
            wrapped = tlv.find(command.data[1:], 0xB1)
            secret = _block_cipher(self._wrapping_key).decryptor().update(wrapped)
            _replace_key(command, store, SoftwareKey.from_secret(KeyKind.P256, secret))
            return command.data[:1]
        require(command.p2 == 0x80 | SCP03_KEY, Status.WRONG_PARAMETERS)
        version, parts, step = command.data[0], command.data[1:], _KEY_SIZE + 6
        require(len(parts) == 3 * step, Status.WRONG_DATA)
        keys, checks = b"", b""
        for part in (parts[at : at + step] for at in range(0, len(parts), step)):
            key = _block_cipher(self._wrapping_key).decryptor().update(part[2 : 2 + _KEY_SIZE])
            check = _block_cipher(key).encryptor().update(b"\1" * _KEY_SIZE)[:3]
            require(check == part[-3:], Status.WRONG_DATA)
            keys, checks = keys + key, checks + check
        for replaced in (_FACTORY_SET, SCP03_KEY << 8 | command.p1):
            store.pop(replaced, None)
        store[SCP03_KEY << 8 | version] = keys
        return bytes([version]) + checks

    def _generate(self, command: Command, store: dict[int, bytes]) -> bytes:
        require(command.p2 == SCP11B_KEY, Status.WRONG_PARAMETERS)
        key = SoftwareKey.generate("P-256")
        _replace_key(command, store, key)
        return tlv.encode(0xB0, key.public_key.value)

    def _store_certificates(self, command: Command, store: dict[int, bytes]) -> bytes:
        name = int.from_bytes(tlv.find(command.data, scp.CONTROL, scp.KEY_NAME)[:2])
        store[name | _CERTIFICATES] = tlv.find(command.data, scp.CERTIFICATE_STORE)
        return b""
