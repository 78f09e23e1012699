"""Setting how many tries the PIN and the PUK have, which also makes both the factory's."""

from contextlib import suppress

from pivp11.errors import CardError, Error, LoginRequired, NotDone, UnclearSecret, WrongPin
from pivp11.manage import derived_key, factory
from pivp11.manage.editor import Editor
from pivp11.piv.properties import PIV_PIN, PUK
from pivp11.piv.yubikey import ADMIN_DATA, FACTORY_PIN, TRIES

_MOST_SHOWN = 15  # in a status word


class _Retries:
    def __init__(self, editor: Editor, pin_tries: int, puk_tries: int) -> None:
        self._editor, self._piv, self._login = editor, editor.piv, editor.token.login
        self._tries = {PIV_PIN: pin_tries, PUK: puk_tries}
        self._key, self._old = editor.admin_key(), self._login.kept_pin
        self._derived = derived_key.find(editor.token)
        self._was_sent = self._was_lost = self.is_done = False

    def _authorise(self) -> None:
        """A derived key goes first, as when the PIN is changed."""
        old = [self._old] if self._old else []
        if not (self._derived and self._derived.move(FACTORY_PIN, old)):
            self._editor.administration.authenticate(self._key)

    def _learn_pin(self) -> None:
        """Before a second attempt, which must not present a PIN that the first has replaced."""
        is_factory = factory.has_secret(self._editor.token, PIV_PIN)
        if is_factory is None and self._was_lost:  # nearly always, the command was run
            state = self._piv.pin_state()
            if not state.verified and (state.tries_left or 0) < 2:
                raise UnclearSecret("The card did not say whether the retries are set.", True)
            is_factory = True
        if is_factory:
            try:
                self._piv.verify(FACTORY_PIN)
                self._login.pin_is_now(FACTORY_PIN)
            except WrongPin:
                self._login.restore(self._piv)  # which gives that try back
        self._was_lost = False

    def _send(self) -> None:
        self._was_sent = True
        self._editor.card.set_retries(*self._tries.values())

    def _set(self) -> None:
        if self._was_sent:
            self._learn_pin()
        self._authorise()
        try:
            self._login.with_pin(self._piv, self._send)
        except UnclearSecret:
            self._was_lost = True
            raise NotDone("say that the retries are set") from None
        self.is_done = True
        self._login.pin_is_now(FACTORY_PIN)

    def _check(self) -> None:
        for reference, wanted in self._tries.items():
            counts = self._piv.extensions.describe(reference).get(TRIES)
            if counts and counts[0] != wanted:
                raise NotDone("set the retries")
        shown = self._piv.pin_state().tries_left
        if shown not in (None, min(self._tries[PIV_PIN], _MOST_SHOWN)):
            raise NotDone("set the retries")

    def _action(self) -> None:
        if not self.is_done:
            self._set()
        self._check()
        kept = self._editor.administration.admin_data()
        if kept.for_new_puk() != kept.content:
            self._authorise()
            self._editor.card.put(ADMIN_DATA, kept.for_new_puk())

    def run(self) -> None:
        try:
            self._editor.token.on(self._piv, self._action)
        except Error as problem:
            if self.is_done or self._was_lost:
                verb = "are now" if self.is_done else "are probably now"
                problem.args = (f"{problem} The PIN and PUK {verb} {factory.SECRETS}.",)
            elif self._derived and self._old and isinstance(problem, CardError | LoginRequired):
                with suppress(Error):  # `kept_key` finds it even if this fails
                    self._derived.move_back(self._old, FACTORY_PIN)
            raise
        finally:
            if self._was_sent:
                self._editor.forget_cache()


def set_retries(editor: Editor, pin_tries: int, puk_tries: int) -> None:
    editor.require_extension("set its retries")
    factory.refuse_shared_pin(editor, "its retries cannot be set")
    kept = editor.token.on(editor.piv, editor.administration.admin_data)
    also = " That PIN also gives the administration key." if kept.is_behind_pin else ""
    editor.confirm(f"This resets the PIN and the PUK to {factory.SECRETS}.{also}")
    assert editor.unlock is not None
    editor.unlock()
    _Retries(editor, pin_tries, puk_tries).run()
