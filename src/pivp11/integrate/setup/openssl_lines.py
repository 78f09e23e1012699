"""A configuration for OpenSSL: for pkcs11-provider, or for the engine."""

from pivp11.integrate.programs import library_paths
from pivp11.system.places import Place

_SYSTEM = Place("/etc/ssl/openssl.cnf")


def _start() -> list[str]:
    system = [f".include {_SYSTEM}"] if _SYSTEM.is_there() else []
    return [*system, "[default]", "openssl_conf = openssl_init", "[openssl_init]"]


def with_provider(provider: Place, library: str) -> list[str]:
    # The distributions' own section names, so that providers which they activate stay.
    # `default` is first, since the first one hashes, and TLS copies a hash, which a token cannot.
    return [
        *_start(),
        "providers = provider_sect",
        "[provider_sect]",
        "default = default_sect",
        "pkcs11 = pivp11_provider",
        "[default_sect]",
        "activate = 1",
        "[pivp11_provider]",
        f'module = "{library_paths.plain(provider)}"',
        f'pkcs11-module-path = "{library}"',
        "activate = 1",
    ]


def with_engine(library: str) -> list[str]:
    return [
        *_start(),
        "engines = pivp11_engines",
        "[pivp11_engines]",
        "pkcs11 = pivp11_engine",
        "[pivp11_engine]",
        f'MODULE_PATH = "{library}"',
        "init = 0",
    ]
