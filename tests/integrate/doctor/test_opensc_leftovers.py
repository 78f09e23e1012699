"""`doctor` on the files of a machine that was set up for OpenSC."""

import pytest

from support.installation import NOBODY, Installation
from support.recipes import AS_A_SERVICE, write
from support.tools import MODULE, cli, findings

LIBRARY = "/usr/lib/x86_64-linux-gnu/opensc-pkcs11.so"
URI = "pkcs11:model=PKCS%2315%20emulated;manufacturer=piv_II;serial=0123;pin-value=246813"
PAM_PKCS11 = """pam_pkcs11 {{
  use_pkcs11_module = {};
  pkcs11_module opensc {{
    module = /usr/lib/opensc-pkcs11.so;
  }}
  pkcs11_module pivp11 {{ module = /usr/lib/pivp11/pivp11/libpivp11.so; }}
}}
"""
pytestmark = pytest.mark.usefixtures("as_root", "private_etc")
CASES = {
    "sssd/conf.d/card.conf": (f"[pam]\np11_uri = {URI}", 2, "opensc_names"),
    "sssd/sssd.conf": ("p11_uri = pkcs11:library-description=OpenSC%20smart", 1, "library-*"),
    "pam_pkcs11/pam_pkcs11.conf": (PAM_PKCS11.format("opensc"), 4, f"module = {MODULE};"),
    "pam_pkcs11/pkcs11_eventmgr.conf": (f"\tpkcs11_module = {LIBRARY};", 1, MODULE),
    "pam.d/sudo": (f"#%PAM-1.0\nauth sufficient pam_p11.so {LIBRARY}", 2, "root shell"),
    "krb5.conf": ("pkinit_identities = PKCS11:onepin-opensc-pkcs11.so", 1, f"PKCS11:{MODULE}"),
    "krb5.conf.d/default": ("\r\n pkinit_identities = PKCS11:certid=01\r\n", 2, "PKCS11:/"),
    "krb5.site/more": (f"pkinit_identities = PKCS11:{LIBRARY}:certid=01", 1, "keep the options"),
    "openvpn/card.inc": (f"pkcs11-providers {LIBRARY}", 1, MODULE),
    "ssh/ssh_config.d/card.conf": (f"PKCS11Provider {LIBRARY}", 1, "PKCS11Provider"),
    "crypttab": (f"data /dev/none - pkcs11-uri={URI}", 1, "opensc_names"),
    "openvpn/client/a/b.conf": (r"pkcs11-id 'piv_II/PKCS\x2315\x20emulated/01'", 1, "opensc_names"),
    "openvpn/c.ovpn": (r"pkcs11-id piv_II/PKCS\\x2315\\x20emulated/01", 1, "opensc_names"),
    "openvpn/d.conf": (f"pkcs11-providers {LIBRARY}", 1, f"pkcs11-providers {MODULE}"),
    "wpa_supplicant/wired.conf": (f"pkcs11_module_path={LIBRARY}", 1, MODULE),
    "NetworkManager/system-connections/a": (
        "private-key=pkcs11:token=PIV_II%20%28PIV%20Card%20Holder%20pin%29",
        1,
        "--list-token-urls",
    ),
}


def test_each_place_is_named_with_its_change(embed):
    embed()
    for name, (text, *_) in CASES.items():
        write(f"/etc/{name}", text)
    write("/etc/krb5.conf.d/site", "includedir /etc/krb5.site\ninclude /etc/krb5.conf.d/site")
    write("/etc/openvpn/e.conf", "config card.inc")
    write("/etc/pam.d/sudo.dpkg-old", CASES["pam.d/sudo"][0])
    found = findings("OpenSC")
    for name, (_, line, change) in CASES.items():
        ((result, _, fix),) = (each for each in found if f"/etc/{name} line {line}:" in each[1])
        assert result == "warning" and change in fix
    assert len(found) == len(CASES) and "246813" not in cli("doctor").out


def test_what_needs_no_change_is_not_named(configure):
    write("/etc/pam_pkcs11/pam_pkcs11.conf", PAM_PKCS11.format("pivp11"))
    write("/etc/krb5.conf", f"; {LIBRARY}\npkinit_identities = PKCS11:{MODULE}:certid=01")
    write("/etc/openvpn/a.conf", f"# pkcs11-providers {LIBRARY}\npkcs11-id '{URI}'")
    configure("opensc_names = true")  # which no service reads
    assert len(findings("OpenSC")) == 1 and findings("OpenSC")[0][0] == "warning"
    write("/etc/pivp11/config.toml", "[program.openvpn]\nopensc_names = true")
    assert findings("OpenSC") == [("ok", "no service names it", None)]
    write("/etc/openvpn/b.conf", "pkcs11-id 'pivp11/PIV/01'")
    assert "which opensc_names hides" in findings("OpenSC")[0][1]


def test_a_file_that_cannot_be_read_is_not_taken_for_clean(public):
    write("/etc/sssd/sssd.conf", f"p11_uri = {URI}").chmod(0o600)
    write("/etc/openvpn/a.conf", "\0")
    write("/etc/crypttab", "data /dev/none - pkcs11-uri=auto")
    details = str(findings("OpenSC"))
    assert "a.conf is not plain text" in details and "cannot read its header" in details
    as_user = {"wrapper": (*NOBODY, *AS_A_SERVICE), "code": None}
    said = Installation.for_everyone(public).cli("doctor", **as_user).out
    assert "not looked for in root's files for SSSD, a LUKS disk" in said


def test_too_many_files_to_read_are_not_taken_for_clean():
    for number in range(10_001):
        write(f"/etc/openvpn/{number}.conf", f"pkcs11-providers {LIBRARY}")
    ((result, detail, _),) = findings("OpenSC")
    assert result == "warning" and "OpenVPN has more than 10000 files" in detail
