"""What a card's reply means: yes, no, or could not tell. Nothing else decides that.

Only a word that the standard, or a named card, gives for "not there" is a no. Some of those words
also come from another applet, or from a passing fault. They count when they are said twice.
"""

from collections.abc import Callable
from enum import Enum

from pivp11.errors import CardError, CouldNotTell, LoginRequired
from pivp11.iso7816.apdu import Reply, Status
from pivp11.system import log
from pivp11.system.record import Record

_MOST_TIMES = 3  # so that one fault cannot spoil an answer that must be said twice


class Answer(Enum):
    YES = "yes"
    NO = "no"
    UNKNOWN = "could not tell"


class Question(Record):
    no: tuple[int, ...] = ()
    no_if_repeated: tuple[int, ...] = ()
    yes: tuple[int, ...] = ()  # besides success
    needs_pin: bool = False  # 6982 raises LoginRequired


NO_SUCH_COMMAND = (Status.UNKNOWN_INSTRUCTION, Status.UNKNOWN_CLASS, Status.NOT_SUPPORTED)
_NOT_THERE = (Status.NOT_FOUND, Status.UNKNOWN_REFERENCE)
NOT_LIKE_THAT = (Status.WRONG_PARAMETERS, Status.WRONG_P1_P2, Status.WRONG_DATA)
NOT_UNDERSTOOD = (*NO_SUCH_COMMAND, *NOT_LIKE_THAT, *_NOT_THERE, Status.WRONG_LENGTH)
BARRED = (Status.NOT_SUPPORTED, Status.SECURITY_NOT_SATISFIED)  # as over contactless
_COUNTS = (*range(0x6300, 0x6310), *range(Status.TRIES_LEFT, 0x6400))

# SELECT. ISO 7816-4 gives 6A82, and Java Card 6999. PivApplet gives 6D00.
APPLICATION = Question((Status.NOT_FOUND,), (*NOT_UNDERSTOOD, Status.SELECTION_FAILED))
# GET DATA (SP 800-73-4 part 2, 3.1.2). Cards from before a tag was defined call it wrong.
OBJECT = Question((Status.NOT_FOUND,), (Status.WRONG_DATA, Status.UNKNOWN_REFERENCE))
# The same, where the card must know the tag.
KNOWN_OBJECT = Question(OBJECT.no)
PRIVATE_OBJECT = Question(OBJECT.no, OBJECT.no_if_repeated, needs_pin=True)
# PUT DATA. CanoKey has no place for Key History.
PLACE = Question(no_if_repeated=_NOT_THERE)
# A command that the standard does not have, such as GET VERSION.
FEATURE = Question(no_if_repeated=NOT_UNDERSTOOD)
# GET SERIAL. A YubiKey whose owner has hidden the number gives 6985.
SERIAL = Question(no_if_repeated=(*NOT_UNDERSTOOD, Status.CONDITIONS_NOT_SATISFIED))
# A command sent with no rights and no valid key: any objection shows that the card knows it.
COMMAND = Question(
    no_if_repeated=NO_SUCH_COMMAND,
    yes=(Status.SECURITY_NOT_SATISFIED, *NOT_LIKE_THAT, *_NOT_THERE),
)
# MOVE KEY itself, which is safe to send again: a card moves no key onto another.
MOVE = Question(no_if_repeated=NO_SUCH_COMMAND)
# ATTEST. A YubiKey gives 6A80 for a key that was imported.
ATTESTATION = Question(no_if_repeated=(*NOT_UNDERSTOOD, Status.CONDITIONS_NOT_SATISFIED))
# RESET, which is refused in one of three ways until the PIN and the PUK are blocked.
NOT_YET = (Status.CONDITIONS_NOT_SATISFIED, Status.SECURITY_NOT_SATISFIED, Status.NOTHING_SELECTED)
RESET = Question(no_if_repeated=(*NO_SUCH_COMMAND, *NOT_YET))
# GET METADATA. Whether a no means an empty slot depends on the card's other answers.
METADATA = Question(_NOT_THERE, (*NOT_LIKE_THAT, *NO_SUCH_COMMAND))
# GSC-IS 2.1. Another applet, selected in between, would say 6A82 too.
APPLET_OBJECT = Question(no_if_repeated=NOT_UNDERSTOOD)
# READ BUFFER, which a CACv1 lacks, and which is refused past the buffer's end.
BUFFER = Question(no_if_repeated=NOT_UNDERSTOOD)
PRIVATE_BUFFER = Question(no_if_repeated=NOT_UNDERSTOOD, needs_pin=True)
# An empty VERIFY.
PIN = Question(no_if_repeated=NOT_UNDERSTOOD, yes=(*_COUNTS, Status.BLOCKED))
# GENERAL AUTHENTICATE with a key of one algorithm (part 2, 3.2.4). YubiKeys give 6A80, and
# some others 6B00.
KEY = Question((Status.WRONG_PARAMETERS, *_NOT_THERE), NOT_LIKE_THAT, needs_pin=True)
# Above RSA-2048, a card that could not use such a key may object to the size of the data first.
LARGE_KEY = Question(
    KEY.no, (*NOT_LIKE_THAT, Status.WRONG_LENGTH, Status.MEMORY_FULL), needs_pin=True
)
# The same with data that no key takes, so that none is used. Only the first kind of no counts.
UNUSED_KEY = Question(
    KEY.no, yes=(Status.WRONG_DATA, Status.WRONG_LENGTH, Status.SECURITY_NOT_SATISFIED)
)
# The same with the administration key. Some cards refuse a second challenge in a row, once.
WITNESS = Question(no_if_repeated=(*NOT_LIKE_THAT, *_NOT_THERE))

# After these, a command that presents a secret was not run, and so has spent no try.
NOT_RUN = (
    *NO_SUCH_COMMAND,
    *_NOT_THERE,
    Status.WRONG_PARAMETERS,
    Status.CHAIN_UNFINISHED,
    Status.NOTHING_SELECTED,
    Status.SELECTION_FAILED,
)


class Outcome(Record):
    answer: Answer
    reply: Reply  # the last

    def data(self, action: str) -> bytes | None:
        """None for a no. `action` completes "The card refused to ..."."""
        if self.answer is Answer.UNKNOWN:
            problem = CouldNotTell(str(CardError(action, self.reply.status)))
            problem.status = self.reply.status
            raise problem
        return self.reply.data if self.answer is Answer.YES else None


def _meaning(question: Question, reply: Reply, repeated: bool, is_whole: bool) -> Answer:
    if reply.ok:  # the same bytes twice are what the card has, however they look
        return Answer.YES if is_whole or repeated else Answer.UNKNOWN
    if reply.data:  # the status came in the middle of a reply, or is the end of a cut one
        return Answer.UNKNOWN
    if reply.status in question.yes:
        return Answer.YES
    if reply.status in question.no or (repeated and reply.status in question.no_if_repeated):
        return Answer.NO
    if question.needs_pin and reply.status == Status.SECURITY_NOT_SATISFIED:
        raise LoginRequired
    return Answer.UNKNOWN


def ask(
    question: Question,
    send: Callable[[], Reply],
    reselect: Callable[[], bool] = lambda: False,
    is_whole: Callable[[bytes], bool] = lambda data: True,
) -> Outcome:
    """`reselect` makes sure of the application, and says whether it had to be selected again."""
    heard: list[Reply] = []
    for times in range(1, _MOST_TIMES + 1):
        reply = send()
        repeated = reply in heard
        whole = reply.ok and (reply.stopped_early or is_whole(reply.data))
        answer = _meaning(question, reply, repeated, whole)
        if answer is not Answer.UNKNOWN or repeated or times == _MOST_TIMES:
            break
        log.trace("asking again")
        if not reselect():  # or else that reply was another applet's
            heard.append(reply)
    return Outcome(answer, reply)
