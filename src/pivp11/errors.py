"""Everything that can go wrong. A message gives the cause and, if there is one, the next step."""

USE_CONTACT = "put the card in a contact reader"


class Error(Exception):
    """The root of our errors."""

    may_pass = False  # one odd reply from a card can cause it, so the job is tried once more


def sentence(problem: Error | OSError) -> str:
    """For the user."""
    if isinstance(problem, Malformed):
        return f"The data is damaged: {problem}; if it is the card's, run `pivp11 doctor`."
    if isinstance(problem, OSError):
        return f"{problem.filename or 'The output'} cannot be used: {problem.strerror}."
    return str(problem)


class NotLoaded(ImportError):
    """The engine will not load this code. It is no Error, which a caller might pass over."""


class BadInput(Error):
    """A file, argument or value from the user cannot be used."""


class LeadsOut(BadInput):
    def __init__(self, sandbox: str, target: str, link: str | None) -> None:
        step = f"; remove the link {link}" if link else ""
        super().__init__(f"A path leads out of the sandbox {sandbox}, to {target}{step}.")
        self.target = target


class OutputInTheWay(BadInput):
    """What `decrypt` finds at its output, or in a run to resume, would stop it again."""


class BadLength(BadInput):
    """Data has a length that the key or the padding does not allow."""


class Malformed(Error):
    """Bytes from a card, a mail or a server do not have the form that they must."""

    may_pass = True


class CutShort(Malformed):
    """An object came twice with less than its length. That may be the link's doing."""

    may_pass = False


class Endless(Malformed):
    """A card's reply goes on beyond every bound. It is not read a second time."""

    may_pass = False


class Unsupported(Error):
    """The card or the key cannot do this."""


class NoPlace(Unsupported):
    """The card cannot hold this object at all."""


class NotDone(Error):
    may_pass = True

    def __init__(self, action: str) -> None:
        super().__init__(f"The card reported success, but did not {action}; try again.")


class NetworkError(Error):
    def __init__(self, url: str, cause: str) -> None:
        super().__init__(
            f"{url[:200]} could not be fetched ({cause}); it may answer only inside its agency."
        )


class Prohibited(Error):
    """It could be done, but something would be lost."""


class Overtaken(Prohibited):
    def __init__(self) -> None:
        super().__init__(
            "The card is no longer as it was; see `pivp11 status` before you run this again."
        )


class CardFull(Error):
    def __init__(self, message: str = "The card's memory is full; delete a certificate.") -> None:
        super().__init__(message)


class BadPadding(Error):
    def __init__(self) -> None:
        super().__init__("The data was not encrypted to this key, or is damaged.")


class BadSignature(Error):
    def __init__(self) -> None:
        super().__init__("The signature does not match.")


class KeyMismatch(Error):
    def __init__(self) -> None:
        super().__init__(
            "The key on the card does not match its certificate; "
            "load the right certificate, or ask the card's issuer."
        )


class ReaderError(Error):
    """The way to the card failed."""


class LostReply(ReaderError):
    """The card is still there, and may or may not have run the command."""


class NoService(ReaderError):
    def __init__(self, cause: str = "is not running; install and start pcscd") -> None:
        super().__init__(f"The smart card service {cause}.")


class AccessDenied(NoService):
    def __init__(self) -> None:
        super().__init__("refused this user; allow org.debian.pcsc-lite.* for them in polkit")


class NoCard(ReaderError):
    """There is no reader, or no card in it."""


class CardRemoved(ReaderError):
    def __init__(self) -> None:
        super().__init__("The card was removed or replaced; insert it and try again.")


class CardReset(ReaderError):
    def __init__(self) -> None:
        super().__init__("The card keeps being reset; reinsert it, or close other card programs.")


class CardBusy(ReaderError):
    def __init__(self) -> None:
        super().__init__(
            "Another program holds the card exclusively; close it "
            "(for gpg, run `gpgconf --kill scdaemon`) and try again."
        )


class ChannelFailure(Error):
    may_pass = True

    def __init__(self, cause: str) -> None:
        self.cause = cause.partition(";")[0].rstrip(".")
        super().__init__(
            f"Secure messaging failed ({self.cause}); try again, or use a contact reader."
        )


class NotSent(ChannelFailure):
    """It failed while it was being set up, so the command never left."""


class ChannelRefused(BadInput):
    """The secure channel that the settings ask for cannot be had. Trying again would not help."""


class UnknownCard(Error):
    def __init__(self, cause: str = "is neither a PIV card nor a CAC; insert one that is") -> None:
        super().__init__(f"The card {cause}.")


class UnwantedCard(UnknownCard):
    def __init__(self, serials: list[str]) -> None:
        super().__init__(f"has serial number {' or '.join(serials)}, which is not the one wanted")
        self.serials = serials


class UnreadCard(UnknownCard):
    """It gave nothing, though it accepted a SELECT or its ATR is a token's. That may pass."""


class MuteCard(UnknownCard):
    def __init__(self) -> None:
        super().__init__("does not answer; insert it the right way up, or clean its contacts")


class CardError(Error):
    """The card refused a command."""

    may_pass = True

    def __init__(self, action: str, status: int, step: str = "run `pivp11 doctor`") -> None:
        said = "its reply was cut short" if status in (0, 0x9000) else f"status {status:04X}"
        super().__init__(f"The card refused to {action} ({said}); {step}.")
        self.status = status


class CouldNotTell(Error):
    """The card gave neither a yes nor a no, and asking again did not help or was not safe."""

    status = 0  # the card's last, where that is the cause


class UnclearSecret(CouldNotTell):
    """A command with a PIN or PUK in it may or may not have been run."""

    def __init__(self, message: str, was_run: bool) -> None:
        super().__init__(message)
        self.was_run = was_run  # probably: only the reply was lost


class ContactRequired(Error):
    def __init__(self, remedy: str = USE_CONTACT) -> None:
        super().__init__(f"The card does not allow this over contactless; {remedy}.")


class LoginRequired(Error):
    def __init__(self, cause: str = "The card needs the PIN for this") -> None:
        super().__init__(f"{cause}; log in and try again.")


class RefusedAfterPin(LoginRequired):
    may_pass = True

    def __init__(self) -> None:
        super().__init__("The card refuses this although it has just taken the PIN")


class WrongPin(Error):
    def __init__(self, tries_left: int | None, secret: str = "PIN") -> None:
        tries = "" if tries_left is None else f" (tries left: {tries_left})"
        step = "it is now blocked" if tries_left == 0 else "check it before you try again"
        super().__init__(f"The {secret} is wrong{tries}; {step}.")
        self.tries_left = tries_left


class UnjudgedKey(WrongPin):
    """The card objected in words that a fault could also cause. It may be the right key."""

    def __init__(self, status: int) -> None:
        Error.__init__(
            self,
            f"The card would not take the administration key (status {status:04X}). "
            "Some say that of a wrong one; check it before you try again.",
        )
        self.tries_left = None


class NoMatch(Error):
    def __init__(self, tries_left: int | None) -> None:
        self.count = "" if tries_left is None else f" (tries left: {tries_left})"
        refused = "is blocked" if tries_left == 0 else f"does not match{self.count}"
        super().__init__(f"The fingerprint {refused}; the PIN can be used instead.")


class BadPinFormat(Error):
    """The PIN cannot be right, and no try was spent on it."""


class BadNewPin(BadPinFormat):
    """The card will not take the new PIN or PUK, and the old one stands."""


class TooSimple(BadNewPin):
    may_pass = True

    def __init__(self) -> None:
        super().__init__(
            "The token's complexity rule refuses the new PIN or PUK; "
            "choose one that is not a run, a repeat or a common choice. "
            "A FIPS token also needs 8 characters."
        )


class PinBlocked(Error):
    tries_left = 0

    def __init__(self, secret: str = "PIN") -> None:
        remedy = "run `pivp11 pin unblock`, or ask" if secret == "PIN" else "ask"
        super().__init__(f"The {secret} is blocked; {remedy} the card's issuer.")


class Cancelled(Error):
    """The user did not finish on the PIN pad, or did not touch the key."""
