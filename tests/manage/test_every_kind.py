"""Each job of the stateful test on each kind of token: it is done, or refused with no change."""

from pathlib import Path

import pytest

from pivp11.virtual.issuing import extras
from support import cards
from support.owner import Circumstances, Owner, things
from support.owner_jobs import JOBS
from support.owning import blank, protect

_NO_MOVE = "key_delete key_move C_DestroyObject"
_NO_IMPORT = "key_import history_add history_rotate C_CreateObject"
_STANDARD = (
    f"{_NO_MOVE} {_NO_IMPORT} admin_key_to_a_file admin_key_behind_the_pin "
    "token_retries token_reset token_init"
)
CANNOT = dict.fromkeys(("4", "4-fips", "5.2", "5.3", "5.4", "token2", "pivapplet"), _NO_MOVE)
CANNOT |= {
    "neo": f"{_NO_MOVE} history_add history_rotate",
    "fips": "object_delete",  # of what keeps its administration key
    "bio": "pin_unblock puk_change token_retries token_reset",
    "nitrokey": f"{_NO_MOVE} {_NO_IMPORT} token_retries",
    "canokey": f"{_NO_MOVE} token_retries",
    "utrust": _STANDARD,
    "openfips201": _STANDARD,
}


def token(model, is_blank):
    state = blank() if is_blank else cards.issue("yubikey", algorithm="P-256", generated=True)
    extras.make_model(state, model)
    if model == "fips" and not is_blank:  # in its approved mode
        protect(state).secrets[0x80].value = b"86420975"
        state.secrets[0x81].value = b"97531864"
    return cards.Card(state)


def test_no_model_is_left_out():
    assert {*CANNOT, "fips-nfc"} == set(extras.MODELS)


@pytest.mark.parametrize("model", CANNOT)
def test_every_job(model):
    refused, by_name = set(), {job.__name__: job for job in JOBS}
    for name, job in by_name.items():
        for path in Path().glob("admin-*"):
            path.unlink()
        owner = Owner(token(model, name == "token_init"), token("5.4", True))
        if name == "history_rotate":  # where no key moves, its copy comes from escrow
            owner.do(by_name["history_add"], "9D", Circumstances())
        before = things(owner.state)
        owner.do(job, "9A", Circumstances(consent="force"), follows_advice=False)
        if not owner.succeeded:
            refused.add(name)
            assert things(owner.state) == before and "again" not in owner.said, owner.said
    assert refused == set(CANNOT[model].split())
