"""Gives the path validator issuers, CRLs and OCSP answers, under our limits on the network."""

from collections.abc import AsyncGenerator, Iterable, Iterator
from typing import Any

from asn1crypto import crl, ocsp, x509
from pyhanko_certvalidator import errors
from pyhanko_certvalidator.authority import Authority
from pyhanko_certvalidator.fetchers import api, common_utils

from pivp11.errors import Malformed, NetworkError
from pivp11.keys.asn1_guard import reading
from pivp11.keys.files import formats
from pivp11.system import network

_SECONDS = 15
_CRL_SECONDS = 120


class Downloads:
    """Each address is asked once, and only so many are: certificates can name any number."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self._answers: dict[tuple[str, bytes], bytes] = {}

    def get(
        self, url: str, limit: int = formats.MAX_FILE, seconds: int = _SECONDS, query: bytes = b""
    ) -> bytes:
        """Empty on failure."""
        key = url, query
        if key not in self._answers and len(self._answers) < network.MAX_REQUESTS:
            post = ("application/ocsp-request", query) if query else None
            try:
                self._answers[key] = network.fetch(url, limit, seconds, post)
            except NetworkError as problem:
                self._answers[key] = b""
                self.problems.append(str(problem))
        return self._answers.get(key, b"")

    def members(self, url: str, data: bytes, label: str, field: str, kind: Any) -> list[Any]:
        try:
            with reading("the download"):
                found = [kind.load(der) for der in formats.members(data, label, field)]
                return [each for each in found if each.issuer.hashable]
        except Malformed as problem:
            self.problems.append(f"{url[:200]}: {problem}.")
            return []


def _web(urls: Iterable[str]) -> Iterator[str]:
    return (url for url in urls if url.lower().startswith(("http://", "https://")))


class _Issuers(api.CertificateFetcher):
    def __init__(self, downloads: Downloads) -> None:
        self._downloads = downloads
        self._found: list[x509.Certificate] = []

    async def _from(self, urls: Iterable[str]) -> AsyncGenerator[x509.Certificate, None]:
        for url in _web(urls):
            data = self._downloads.get(url)
            for each in self._downloads.members(
                url, data, "CERTIFICATE", "certificates", x509.Certificate
            ):
                self._found.append(each)
                yield each

    def fetch_cert_issuers(self, cert: Any) -> AsyncGenerator[x509.Certificate, None]:
        return self._from(common_utils.gather_aia_issuer_urls(cert))

    def fetch_crl_issuers(self, certificate_list: Any) -> AsyncGenerator[x509.Certificate, None]:
        return self._from(certificate_list.issuer_cert_urls)

    def fetched_certs(self) -> Iterable[x509.Certificate]:
        return self._found


class _Crls(api.CRLFetcher):
    def __init__(self, downloads: Downloads) -> None:
        self._downloads = downloads
        self._by_url: dict[str, list[crl.CertificateList]] = {}

    def _urls(self, cert: Any) -> list[str]:
        points = (point["distribution_point"] for point in cert.crl_distribution_points)
        names = (name for point in points if point.name == "full_name" for name in point.chosen)
        return list(_web(n.native for n in names if n.name == "uniform_resource_identifier"))

    async def fetch(self, cert: Any, *, use_deltas: object = None) -> list[crl.CertificateList]:
        for url in self._urls(cert):
            if url not in self._by_url:
                data = self._downloads.get(url, formats.MAX_CRL_FILE, _CRL_SECONDS)
                self._by_url[url] = self._downloads.members(
                    url, data, "CRL", "crls", crl.CertificateList
                )
            if self._by_url[url]:
                return self._by_url[url]
        return []

    def fetched_crls(self) -> list[crl.CertificateList]:
        return [each for found in self._by_url.values() for each in found]

    def fetched_crls_for_cert(self, cert: Any) -> list[crl.CertificateList]:
        found = [each for url in self._urls(cert) for each in self._by_url.get(url, ())]
        if not found:
            raise KeyError(cert.issuer_serial)  # the validator's sign to fetch
        return found


class _Ocsp(api.OCSPFetcher):
    def __init__(self, downloads: Downloads) -> None:
        self._downloads = downloads
        self._answers: dict[bytes, ocsp.OCSPResponse] = {}

    async def fetch(self, cert: Any, authority: Authority) -> ocsp.OCSPResponse:
        # No nonce: agencies' responders give answers that were signed in advance.
        request = common_utils.format_ocsp_request(
            cert, authority, certid_hash_algo="sha1", request_nonces=False
        )
        for url in _web(cert.ocsp_urls):
            if data := self._downloads.get(url, query=request.dump()):
                answer = common_utils.process_ocsp_response_data(
                    data, ocsp_request=request, ocsp_url=url
                )
                return self._answers.setdefault(cert.sha256, answer)
        raise errors.OCSPFetchError("no OCSP responder answered")

    def fetched_responses(self) -> Iterable[ocsp.OCSPResponse]:
        return self._answers.values()

    def fetched_responses_for_cert(self, cert: Any) -> list[ocsp.OCSPResponse]:
        return [self._answers[cert.sha256]] if cert.sha256 in self._answers else []


def fetchers(downloads: Downloads) -> api.Fetchers:
    return api.Fetchers(_Ocsp(downloads), _Crls(downloads), _Issuers(downloads))
