"""The command's only way to the network. No PKCS#11 call comes here."""

import http.client
import urllib.error
import urllib.request

from pivp11 import __version__
from pivp11.errors import NetworkError
from pivp11.system import deadline, log

SECONDS = 30
MAX_REQUESTS = 64  # for one command: certificates can name any number of addresses


def _opener() -> urllib.request.OpenerDirector:
    """HTTP and HTTPS alone, so that no URL or redirect reaches a file. Proxies are honoured."""
    opener = urllib.request.OpenerDirector()
    opener.addheaders = [("User-Agent", f"pivp11/{__version__}")]
    for handler in (
        urllib.request.ProxyHandler(),
        urllib.request.HTTPHandler(),
        urllib.request.HTTPSHandler(),
        urllib.request.HTTPRedirectHandler(),
        urllib.request.HTTPDefaultErrorHandler(),
        urllib.request.HTTPErrorProcessor(),
        urllib.request.UnknownHandler(),
    ):
        opener.add_handler(handler)
    return opener


def fetch(
    url: str, limit: int, seconds: float = SECONDS, post: tuple[str, bytes] | None = None
) -> bytes:
    """At most `limit` bytes, within `seconds` in all. `post` is a content type and a body."""

    def download() -> bytes:
        headers, body = ({"Content-Type": post[0]}, post[1]) if post else ({}, None)
        request = urllib.request.Request(url, body, headers)
        with _opener().open(request, timeout=seconds) as response:
            return bytes(response.read(limit + 1))

    log.trace(f"fetching {url!r}")
    try:
        data = deadline.call(download, seconds)
    except TimeoutError:
        raise NetworkError(url, f"no answer within {seconds:g} seconds") from None
    except urllib.error.HTTPError as problem:
        raise NetworkError(url, f"the server answered {problem.code}") from None
    except (OSError, ValueError, http.client.HTTPException) as problem:
        raise NetworkError(url, str(getattr(problem, "reason", problem))[:100]) from None
    if len(data) > limit:
        raise NetworkError(url, f"it is larger than {limit} bytes")
    return data
