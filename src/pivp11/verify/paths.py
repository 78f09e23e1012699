"""Path validation and revocation, by pyhanko-certvalidator."""

import asyncio
import logging
from datetime import UTC, datetime, timedelta

from asn1crypto import x509
from pyhanko_certvalidator import CertificateValidator, ValidationContext, errors, policy_decl

from pivp11.keys.certificates.certificate import Certificate
from pivp11.verify.fetchers import Downloads, fetchers
from pivp11.verify.results import Failed, Undecided
from pivp11.verify.trust import Trust

_END_OF_SHA1 = datetime(2014, 1, 1, tzinfo=UTC)  # and of RSA-1024, by SP 800-78
_CLOCK_SKEW = timedelta(minutes=5)

logging.getLogger("pyhanko_certvalidator").addHandler(logging.NullHandler())


def _load(certificates: list[Certificate]) -> list[x509.Certificate]:
    return [x509.Certificate.load(each.der) for each in certificates]


class Paths:
    def __init__(self, trust: Trust) -> None:
        self._trust, self._downloads = trust, Downloads()
        self._local = self._context(online=False)
        self._online = None if trust.offline else self._context(online=True)

    def _context(self, online: bool) -> ValidationContext:
        trust = self._trust
        # The library's default forgives a certificate about which nothing can be learned.
        rule = policy_decl.REQUIRE_REVINFO if trust.revocation else policy_decl.NO_REVOCATION
        lenient = policy_decl.DisallowWeakAlgorithmsPolicy(  # type: ignore[no-untyped-call]
            frozenset({"md2", "md5"}), rsa_key_size_threshold=1024
        )
        return ValidationContext(
            trust_roots=_load(trust.roots),
            other_certs=_load(trust.chain),
            crls=trust.crls,
            moment=trust.at,
            time_tolerance=_CLOCK_SKEW,
            allow_fetching=online,
            fetchers=fetchers(self._downloads) if online else None,
            revinfo_policy=policy_decl.CertRevTrustPolicy(rule, retroactive_revinfo=True),
            algorithm_usage_policy=lenient if trust.moment < _END_OF_SHA1 else None,
        )

    def check(self, certificate: Certificate) -> str:
        """The reason why it passes. The network is used only if the user's files cannot tell."""
        try:
            return self._check(certificate, self._local)
        except Undecided:
            if self._online is None:
                raise
        known = len(self._downloads.problems)
        try:
            return self._check(certificate, self._online)
        except Undecided as reason:
            cause = (self._downloads.problems[known:] or self._downloads.problems)[:1]
            raise Undecided(". ".join([str(reason), *cause])) from None

    def _check(self, certificate: Certificate, context: ValidationContext) -> str:
        validator = CertificateValidator(_load([certificate])[0], validation_context=context)
        try:
            path = asyncio.run(validator.async_validate_path())
        except (errors.PathBuildingError, errors.InvalidCertificateError):
            raise Undecided("no path leads to a trusted root; see --trust and --chain") from None
        except errors.InsufficientRevinfoError:
            raise Undecided(
                "no current, properly signed CRL or OCSP answer covers its path; see --crl"
            ) from None
        except errors.ValidationError as problem:
            reason = str(problem).removeprefix("The path could not be validated because ")
            raise Failed(reason) from None
        except Exception as problem:  # the library's parsers met bytes from a card or a server
            raise Undecided(
                f"its path holds data that cannot be read ({type(problem).__name__})"
            ) from None
        revocation = "is not revoked" if self._trust.revocation else "revocation was not checked"
        subject = path.trust_anchor.authority.name.native.get("common_name", "a trusted root")
        return f"leads to {subject}, and {revocation}"
