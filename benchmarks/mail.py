"""`pivp11 decrypt` beside `openssl cms` over OpenSC, on one simulated card. Prints Markdown."""

import shutil
from pathlib import Path

from harness import heading, measure, private_pcscd, row

from support.link_model import APDU_SECONDS, BYTE_SECONDS, LinkedCard, full_size_card
from support.mail import HEADERS, LETTER, as_mbox, counts, decrypt, encrypt, export
from support.tools import engine_env, key_uri, opensc, openssl

MESSAGES = 200
# An RSA-2048 operation in short APDUs: 266 bytes in two pieces, and 264 back in two.
OPERATION_SECONDS = 3 * APDU_SECONDS + BYTE_SECONDS * (266 + 264 + 16 + 6)


def with_opensc(message):
    key = "-engine", "pkcs11", "-keyform", "engine", "-inkey", key_uri("24")
    done = openssl(
        "cms", "-decrypt", "-recip", "95.pem", *key, stdin=message, env=engine_env(opensc())
    )
    assert "secret" in done.out


def with_pivp11():
    assert counts(decrypt("archive", "-o", "opened", "--force")) == (MESSAGES, 0, 0)


if __name__ == "__main__":
    with private_pcscd() as service:
        card = service.insert(LinkedCard(full_size_card(retired=20)))
        keys = [export(card.state, f"{reference:X}") for reference in range(0x82, 0x96)]
        mail = [HEADERS + encrypt(keys[n % 20], content=LETTER * 200) for n in range(MESSAGES)]
        Path("archive").write_bytes(as_mbox(*mail))
        theirs = measure(card, lambda: with_opensc(mail[19]), runs=10)
        link = MESSAGES * OPERATION_SECONDS
        columns = "Run", "Cost", f"Against the link's {link:.1f} s", "Times faster a message"
        heading(f"{MESSAGES} messages to 20 retired keys", *columns)
        row("`openssl cms` over OpenSC, one message", theirs, "", "")
        for state, before in (
            ("first use", lambda: shutil.rmtree(".cache", True)),
            ("card seen before", int),
        ):
            ours = measure(card, with_pivp11, before, runs=1)
            faster = theirs.seconds * MESSAGES / ours.seconds
            row(f"`pivp11 decrypt`, {state}", ours, f"{ours.seconds / link:.2f}", f"{faster:.0f}")
