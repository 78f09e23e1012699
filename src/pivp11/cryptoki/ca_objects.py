"""CA certificates as objects with no trust and no key, from which a host builds its chains."""

from threading import Lock

from pivp11.cryptoki import attributes
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.objects import AUTHORITY_LABEL, Object
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.digests import SHA1
from pivp11.system import environment
from pivp11.system.text import printable
from pivp11.token.ca_certificates import Authorities
from pivp11.token.token import Token


def _object(found: Certificate) -> Object:
    # NSS takes a colon for the end of the token's name.
    name = printable(found.common_name).replace(":", " ")
    identifier = SHA1(found.key_bits)  # RFC 5280's usual key identifier
    label = AUTHORITY_LABEL + (name or identifier[:4].hex())
    values = {
        **attributes.storage(ck.CKO_CERTIFICATE, label),
        **attributes.certificate(found),
        ck.CKA_CERTIFICATE_CATEGORY: ck.CK_CERTIFICATE_CATEGORY_AUTHORITY,
        ck.CKA_ID: identifier,
        ck.CKA_CHECK_VALUE: SHA1(found.der)[:3],
    }
    return Object(attributes.encode(values))


class AuthorityObjects:
    def __init__(self, token: Token) -> None:
        self._authorities = Authorities(token)
        # NSS checks sites and mail with a token's CAs too. It answers a search for an issuer from
        # its copy of the token's list, so they must be in that.
        self._wants_all = environment.uses_nss()
        self._lock = Lock()
        self._made: dict[bytes, Object] = {}  # so that a handle lasts as long as the insertion

    def beside(self, leaves: list[Certificate]) -> list[Object]:
        offered = self._authorities.offered(leaves)
        if self._wants_all:
            every = {each.der: each for each in (*offered, *self._authorities.stored())}
            own = {each.der for each in leaves}
            offered = [each for der, each in every.items() if der not in own]
        with self._lock:
            for each in offered:
                if each.der not in self._made:
                    self._made[each.der] = _object(each)
            return [self._made[each.der] for each in offered]
