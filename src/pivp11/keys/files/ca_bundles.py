"""Collections of CA certificates as agencies publish them: PEM, DER, PKCS#7, or a zip of those."""

import io
import zipfile
import zlib
from dataclasses import dataclass, field

from pivp11.errors import BadInput, Malformed
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.files import formats
from pivp11.system import files

MAX_BYTES = 1 << 25  # of a file, and of all that it expands to
MAX_MEMBERS = 4096
_MAX_DEPTH = 2
_SUFFIXES = (".cer", ".crt", ".der", ".pem", ".p7b", ".p7c", ".zip")
# zipfile does not bound what one read of the other methods expands to.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ZIP_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    OverflowError,
    ValueError,
)


@dataclass
class Bundle:
    certificates: list[Certificate] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # parts that could not be read
    _bytes: int = 0
    _members: int = 0

    def take(self, name: str, data: bytes, depth: int = 0) -> None:
        try:
            if data.startswith((b"PK\3\4", b"PK\5\6")):
                self._take_zip(name, data, depth)
            else:
                self._take_certificates(name, data)
        except Malformed as problem:
            self.problems.append(f"{name}: {problem}")

    def _take_certificates(self, name: str, data: bytes) -> None:
        found = formats.members(data, "CERTIFICATE", "certificates")
        if data.count(b"CERTIFICATE-----") > 2 * len(found):
            self.problems.append(f"{name}: a PEM block is damaged or cut short")
        for der in found:
            try:
                self.certificates.append(certificate.parse(der))
            except Malformed as problem:
                self.problems.append(f"{name}: {problem}")

    def _take_zip(self, name: str, data: bytes, depth: int) -> None:
        if depth == _MAX_DEPTH:
            raise Malformed("zip files are nested too deeply")
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except _ZIP_FAULTS:
            raise Malformed("the zip file is damaged or cut short") from None
        for member in archive.infolist():
            self._members += 1
            if self._members > MAX_MEMBERS:
                raise BadInput(f"{name} has more than {MAX_MEMBERS} files; unpack what you need.")
            if member.filename.endswith("/") or "/._" in f"/{member.filename}":  # macOS's notes
                continue
            inner = f"{name}: {member.filename[:200]}"
            try:
                content = self._expand(archive, member, inner)
            except Malformed as problem:
                self.problems.append(f"{inner}: {problem}")
                continue
            known = len(self.problems)
            self.take(inner, content, depth + 1)
            if not member.filename.lower().endswith(_SUFFIXES):  # a README, or checksums
                del self.problems[known:]

    def _expand(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> bytes:
        if member.flag_bits & 1 or member.compress_type not in _METHODS:
            raise Malformed("it has a password or an unusual compression, so unpack it first")
        try:
            with archive.open(member) as file:
                content = file.read(MAX_BYTES - self._bytes + 1)
        except _ZIP_FAULTS:
            raise Malformed("it is damaged") from None
        self._bytes += len(content)
        if self._bytes > MAX_BYTES:
            raise BadInput(f"{name} expands past the limit of {MAX_BYTES} bytes.")
        return content


def parse(name: str, data: bytes) -> Bundle:
    """Each certificate once. Raises BadInput if there is none."""
    bundle = Bundle()
    bundle.take(name, data)
    if not bundle.certificates:
        cause = f" ({bundle.problems[0].removeprefix(f'{name}: ')})" if bundle.problems else ""
        raise BadInput(
            f"{name} holds no certificate{cause}; give PEM, DER, PKCS#7, or a zip of them."
        )
    bundle.certificates = list(dict.fromkeys(bundle.certificates))
    return bundle


def read(path: files.Location) -> Bundle:
    return parse(str(path), files.read(path, MAX_BYTES, pipes=True))
