"""OpenVPN, which enters a chroot and gives up root before it signs."""

import re
import socket
import subprocess
from pathlib import Path

from pivp11.keys import pem
from support import cards, pki
from support.ssh import running
from support.tools import MODULE, PIN, free_port, run, wait_until


def test_openvpn_signs_from_a_chroot(insert, public):
    ca = cards.new_issuer().ca
    card, port, key = insert(cards.issue(ca=ca)), free_port(), cards.pooled_key("P-256", 77)
    pki.save("server.pem", ca.certify(key.public_key, "server", [], years=1))
    Path("server.key").write_bytes(pem.encode("PRIVATE KEY", key.pkcs8))
    (public / "tmp").mkdir(0o777)
    identity = re.search(r"Serialized id: +(\S+)", run("openvpn", "--show-pkcs11-ids", MODULE).out)
    both = f"openvpn --dev null --ca {pki.save('root.pem', ca.root)} --local 127.0.0.1"
    server = f"{both} --lport {port} --tls-server --dh none --cert server.pem --key server.key"
    client = (
        f"{both} --lport {free_port()} --remote 127.0.0.1 {port} --tls-client --user nobody "
        f"--chroot {public} --pkcs11-providers {MODULE} --pkcs11-id {identity[1]} "
        f"--management {public}/control unix --management-query-passwords --management-hold"
    )
    with (
        running(*server.split(), "--log", "server.log"),
        running(*client.split(), stdout=subprocess.DEVNULL),
        socket.socket(socket.AF_UNIX) as control,
    ):
        wait_until(lambda: control.connect_ex(f"{public}/control") == 0, "OpenVPN")
        control.settimeout(60)
        control.sendall(b"log on\nhold release\n")
        heard = ""
        for line in control.makefile():
            heard += line
            if asked := re.match(r">PASSWORD:Need '(.*)' password", line):
                control.sendall(f'password "{asked[1]}" {PIN}\n'.encode())
            if "Initialization Sequence Completed" in line or "Fatal TLS error" in line:
                break
        assert "chroot to" in heard.partition(">PASSWORD")[0] and "Completed" in heard, heard
    assert "[Test Cardholder] Peer Connection Initiated" in Path("server.log").read_text()
    assert card.pins == [PIN]
