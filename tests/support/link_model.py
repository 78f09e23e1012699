"""The cards that speed is measured on, and the link between them and the host."""

import os
import time

from cryptography import x509

from pivp11.piv import slots
from support import cards

CERTIFICATE_SIZE = 1500
APDU_SECONDS, BYTE_SECONDS = 0.008, 0.00007


def full_size_card(profile="piv", retired=0):
    """With certificates as large as an agency's. Half the filler is random, as theirs compress."""

    def with_filler(size):
        filler = os.urandom(size // 2).ljust(size, b"x")
        return (x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999"), filler),)

    issuer = cards.new_issuer(profile, retired=retired, extensions=with_filler(256))
    sample = issuer.certify(slots.KEY_MANAGEMENT, cards.pooled_key("RSA-2048", 1).public_key)
    issuer.extensions = with_filler(256 + CERTIFICATE_SIZE - len(sample))
    return issuer.issue()


class LinkedCard(cards.Card):
    """Each exchange takes what the model says, the virtual card's own work included."""

    bytes_moved = 0

    def transmit(self, apdu):
        start = time.perf_counter()
        answer = super().transmit(apdu)
        self.bytes_moved += len(apdu) + len(answer)
        cost = APDU_SECONDS + BYTE_SECONDS * (len(apdu) + len(answer))
        time.sleep(max(0, start + cost - time.perf_counter()))
        return answer

    def clear(self):
        super().clear()
        self.bytes_moved = 0
