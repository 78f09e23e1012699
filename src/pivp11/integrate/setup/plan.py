"""All that `setup` would do for one program. Making a plan changes nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from pivp11.errors import BadInput, sentence
from pivp11.integrate.programs import library_paths, texts
from pivp11.integrate.programs.library_paths import Location
from pivp11.integrate.programs.profiles import Profile
from pivp11.integrate.setup import edits
from pivp11.integrate.setup.edits import Action, Edit
from pivp11.system.places import Place

Task = Callable[[], list[str]]  # returns what to tell


@dataclass(frozen=True, slots=True)
class Request:
    undo: bool = False
    displace: bool = False  # switch other modules off
    folders: tuple[str, ...] = ()  # instead of the profiles that are found
    remote: bool = False
    system: bool = False  # for every user
    for_all: bool = False  # no program was named


@dataclass(eq=False)
class Plan:
    program: str
    request: Request
    earlier: Sequence["Plan"] = ()  # which are carried out first
    profiles: list[Profile] = field(default_factory=list)
    undone: list[Profile] = field(default_factory=list)  # those of them that lose the module
    rivals: list[str] = field(default_factory=list)  # each with its place
    notes: list[str] = field(default_factory=list)  # what is left alone, and why
    is_partial: bool = False  # something could not be read
    advice: list[str] = field(default_factory=list)  # for afterwards
    first: list[Task] = field(default_factory=list)  # before the steps
    last: list[Task] = field(default_factory=list)
    _edits: dict[str, Edit] = field(default_factory=dict)  # by real path
    _actions: list[Action] = field(default_factory=list)

    @property
    def steps(self) -> list[Edit | Action]:
        return [*self._edits.values(), *self._actions]

    def _pending(self, path: Place) -> Edit | None:
        real = path.facts().real_path
        found = (plan._edits.get(real) for plan in (self, *reversed(self.earlier)))
        return next(filter(None, found), None)

    def read(self, path: Place) -> bytes:
        """A text file, as it will be once all that is planned so far is done."""
        pending = self._pending(path)
        return pending.after if pending else texts.read(path)

    def write(self, path: Place, data: bytes, public: bool = False) -> None:
        real, pending = path.facts().real_path, self._pending(path)
        if real in self._edits:
            before = self._edits[real].before
        else:
            before = pending.after if pending else path.content(texts.MAX_FILE) or b""
        summary = "a copy of the library" if path.name == library_paths.NAME else ""
        self._edits[real] = Edit(path, before, data, public, summary)

    def block(self, path: Place, lines: list[str] | None, public: bool = False) -> None:
        self.write(path, edits.with_block(path, self.read(path), lines), public)

    def provide(self, location: Location, public: bool = False) -> str:
        """Returns the path to register."""
        for path, data in location.files.items():
            self.write(path, data, public)
        return location.path

    def act(self, action: Action) -> None:
        """After the edits."""
        self._actions.append(action)

    @contextmanager
    def side_look(self) -> Iterator[None]:
        """Around reading that the main job can do without."""
        try:
            yield
        except (OSError, BadInput) as problem:
            self.notes.append(f"Passed over: {sentence(problem)}")
            self.is_partial = True

    def carry_out(self, on_done: Callable[[Edit | Action], None] = lambda _: None) -> list[str]:
        """Returns what to tell."""
        lines = [line for task in self.first for line in task()]
        for step in self.steps:
            step.apply()
            on_done(step)
        return lines + [line for task in self.last for line in task()]

    def builds_on(self, other: "Plan") -> bool:
        return any(edit.diff() and real in self._edits for real, edit in other._edits.items())
