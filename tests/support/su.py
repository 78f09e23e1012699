"""The real, set-uid su, with a PAM stack of our own in a private mount namespace."""

from pathlib import Path

from support import pki
from support.installation import NOBODY
from support.tools import need, openssl, system_file

_PAM_PKCS11 = """pam_pkcs11 {{
    use_pkcs11_module = pivp11;
    pkcs11_module pivp11 {{
        module = {library}; slot_num = 0; ca_dir = {folder}; cert_policy = ca,signature;
    }}
    use_mappers = cn;
    mapper cn {{ module = internal; mapfile = none; }}
}}
"""


def with_card_login(agency, library, trap):
    """A command line that ends in `su -c`, run by a user who has set every trap."""
    folder = Path("pam.d").resolve()
    folder.mkdir()
    for name in ("root", "policy", "issuing"):
        pki.save(folder / f"{name}.pem", getattr(agency, name))
    openssl("rehash", folder)
    (folder / "card.conf").write_text(_PAM_PKCS11.format(library=library, folder="/etc/pam.d"))
    module = system_file("security/pam_pkcs11.so")
    rules = (
        f"auth required {module} config_file=/etc/pam.d/card.conf",
        *(f"{kind} required pam_permit.so" for kind in ("account", "session")),
    )
    (folder / "su").write_text("\n".join(rules) + "\n")
    script = 'mount --bind "$0" /etc/pam.d && umask 0 && exec "$@"'
    private = "unshare", "--mount", "sh", "-c", script, folder
    return *private, *NOBODY, *trap.before(), need("su"), "-s", "/bin/sh", "-c"
