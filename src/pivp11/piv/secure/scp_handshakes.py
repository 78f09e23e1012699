"""The host's side of opening SCP03 or SCP11b, with the keys that the settings name."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import constant_time

from pivp11.card import answers
from pivp11.errors import BadInput, ChannelRefused, Malformed
from pivp11.iso7816 import apdu, tlv
from pivp11.iso7816.apdu import SHORT, Channel, Command
from pivp11.keys.certificates import certificate, chains
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.files import formats
from pivp11.keys.operations import crypto
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import EC_KINDS, PublicKey
from pivp11.piv.secure import scp
from pivp11.piv.secure.scp import CHALLENGE_SIZE, PROPRIETARY, GpIns, ScpSession
from pivp11.system import text
from pivp11.system.settings import Settings

_MAX_KEY_FILE = 4096
_MOST_KEYS = _LONGEST_CHAIN = 8
_KEY = r"((?:[0-9a-f]{16}){2,4})"
_KEY_SET = rf"(?:([0-9a-f]{{1,2}}):)?{_KEY}:{_KEY}(?::{_KEY})?"
_CHALLENGE_AT = 13  # after the diversification data and the key information


@contextmanager
def _named_by(settings: Settings, key: str, limit: int) -> Iterator[bytes]:
    try:
        yield settings.named_file(key).read(limit)
    except (OSError, ValueError) as problem:
        cause = problem.strerror if isinstance(problem, OSError) else "it is not text"
        raise BadInput(f"The {key} {getattr(settings, key)} cannot be read: {cause}.") from None


class Scp03:
    name = "SCP03"

    def __init__(self, settings: Settings) -> None:
        path = settings.scp03_key_file
        with _named_by(settings, "scp03_key_file", _MAX_KEY_FILE) as data:
            line = text.decode(data).strip().lower()
        if line == "default":
            line = f"{scp.FACTORY_KEY.hex()}:{scp.FACTORY_KEY.hex()}"
        found = re.fullmatch(_KEY_SET, line)
        if found is None or len(found[2]) != len(found[3]):
            raise BadInput(f"{path} holds no SCP03 keys; write ENC:MAC in hex, or `default`.")
        self._path, self._version = path, int(found[1] or "0", 16)
        self._keys = bytes.fromhex(found[2]), bytes.fromhex(found[3])
        self._wrong = False

    def prepare(self, channel: Channel) -> bool:
        """Whether another application was selected for it."""
        if self._wrong:  # a YubiKey erases a key set after a run of failures
            raise self._wrong_keys()
        return False

    def _wrong_keys(self) -> ChannelRefused:
        return ChannelRefused(f"The SCP03 keys in {self._path} are not this token's; check them.")

    def open(self, channel: Channel) -> ScpSession:
        ours = os.urandom(CHALLENGE_SIZE)
        start = Command(GpIns.INITIALIZE_UPDATE, self._version, 0, ours, SHORT, PROPRIETARY)
        outcome = answers.ask(answers.FEATURE, lambda: channel.exchange(start))
        answer = outcome.data("start SCP03")
        if answer is None:
            raise ChannelRefused(
                f"The card has no SCP03 keys like those in {self._path}; unset scp03_key_file."
            )
        theirs = answer[_CHALLENGE_AT : _CHALLENGE_AT + CHALLENGE_SIZE]
        proof = answer[_CHALLENGE_AT + CHALLENGE_SIZE :][:CHALLENGE_SIZE]
        session, expected, our_proof = scp.scp03(*self._keys, ours + theirs)
        if len(proof) != len(expected):
            raise Malformed("the card's cryptogram is cut short")
        if not constant_time.bytes_eq(proof, expected):
            self._wrong = True
            raise self._wrong_keys()
        end = Command(
            GpIns.EXTERNAL_AUTHENTICATE, scp.FULL_PROTECTION, 0, our_proof, cla=PROPRIETARY
        )
        channel.exchange(session.with_mac(end)).check("finish SCP03")
        return session


def _signed(issuer: Certificate, child: Certificate) -> bool:
    """Unlike `chains.issued`, an algorithm that cannot be checked is a no."""
    with suppress(
        ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion
    ):
        above, below = map(x509.load_der_x509_certificate, (issuer.der, child.der))
        below.verify_directly_issued_by(above)
        return chains.is_authority(issuer)
    return False


def key_versions(information: bytes) -> list[int]:
    """Of the SCP11b keys. A YubiKey leaves out the template around its list."""
    entries = tlv.each(tlv.fields(information).get(scp.KEY_INFORMATION, information))
    names = (each.value[:2] for each in entries if each.tag == scp.KEY_ENTRY)
    return [name[1] for name in names if len(name) == 2 and name[0] == scp.SCP11B_KEY][:_MOST_KEYS]


def parse_chain(store: bytes) -> list[Certificate]:
    """The card's own certificate comes last."""
    members = list(tlv.each(tlv.fields(store).get(scp.CERTIFICATE_STORE, store)))
    return [certificate.parse(each.raw) for each in members[-_LONGEST_CHAIN:]]


class Scp11b:
    name = "SCP11b"

    def __init__(self, settings: Settings) -> None:
        path = settings.scp11b_ca_file
        self._path, self._roots = path, []
        if path:
            with _named_by(settings, "scp11b_ca_file", formats.MAX_FILE) as data:
                self._roots = formats.certificates_of(path, data)
        self._card: tuple[int, PublicKey] | None = None

    def _is_trusted(self, chain: list[Certificate]) -> bool:
        if not self._roots or chain[-1] in self._roots:
            return True
        return any(
            any(_signed(root, chain[start]) for root in self._roots)
            and all(_signed(*pair) for pair in pairwise(chain[start:]))
            for start in range(len(chain))
        )

    def prepare(self, channel: Channel) -> bool:
        """Reads the card's key once. Returns whether another application was selected for it."""
        if self._card is not None:
            return False

        def select() -> bool:
            selecting = apdu.select(scp.DOMAIN_AID)
            outcome = answers.ask(answers.APPLICATION, lambda: channel.exchange(selecting))
            return outcome.data("select its security domain") is not None

        def select_again() -> bool:
            select()
            return False  # the reply counts once it is repeated after this

        def get(tag: int, data: bytes = b"") -> bytes:
            command = Command(GpIns.GET_DATA, tag >> 8, tag & 0xFF, data, SHORT)
            outcome = answers.ask(
                answers.APPLET_OBJECT, lambda: channel.exchange(command), select_again, tlv.is_run
            )
            return outcome.data("list its keys") or b""

        def versions() -> list[int]:  # a list that was cut between two entries looks whole
            return key_versions(get(scp.KEY_INFORMATION)) or key_versions(get(scp.KEY_INFORMATION))

        problem = "The card has no SCP11b key with a certificate; use SCP03, or a contact reader."
        for version in versions() if select() else ():
            name = tlv.encode(scp.KEY_NAME, bytes([scp.SCP11B_KEY, version]))
            chain = parse_chain(get(scp.CERTIFICATE_STORE, tlv.encode(scp.CONTROL, name)))
            if chain and chain[-1].public_key.kind in EC_KINDS:
                if self._is_trusted(chain):
                    self._card = version, chain[-1].public_key
                    return True
                problem = f"No CA in {self._path} certifies this card's SCP11b key; check both."
        raise ChannelRefused(problem)

    def open(self, channel: Channel) -> ScpSession:
        assert self._card is not None
        version, static = self._card
        ours = SoftwareKey.generate(static.algorithm)
        offer = scp.SCP11B_TERMS + tlv.encode(scp.EPHEMERAL_KEY, ours.public_key.value)
        start = Command(
            GpIns.INTERNAL_AUTHENTICATE, version, scp.SCP11B_KEY, offer, SHORT, PROPRIETARY
        )
        answer = channel.exchange(start).check("start SCP11b")
        point = tlv.find(answer, scp.EPHEMERAL_KEY)
        try:
            secrets = crypto.agree(ours, point), crypto.agree(ours, static.value)
        except BadInput:
            raise Malformed("the card's key is not on its curve") from None
        session = scp.scp11b(*secrets, offer + tlv.encode(scp.EPHEMERAL_KEY, point))
        if not constant_time.bytes_eq(session.chained, tlv.find(answer, scp.RECEIPT)):
            raise Malformed("the card did not prove that it has the key of its certificate")
        return session
