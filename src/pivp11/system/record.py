"""Frozen values for the way to a signature, where import time counts.

Importing dataclasses, attrs or msgspec and making our classes takes over ten times as long.
A NamedTuple is quick, but takes no mixin, cannot check its values, and equals any like tuple.
"""

from typing import Any, ClassVar, TypeVar, dataclass_transform

R = TypeVar("R", bound="Record")


class _DataclassFields:
    """Made on request, so that `dataclasses.replace`, `asdict` and `astuple` take a record."""

    def __get__(self, instance: object, owner: type["Record"]) -> Any:
        from dataclasses import make_dataclass

        twin: Any = make_dataclass(owner.__name__, owner.field_types.items())
        owner.__dataclass_fields__ = twin.__dataclass_fields__
        return twin.__dataclass_fields__


@dataclass_transform(frozen_default=True)
class Record:
    """Its fields are its annotations. The repr leaves out those named in `hidden`."""

    field_types: ClassVar[dict[str, Any]]
    _defaults: ClassVar[dict[str, Any]]
    _hidden: ClassVar[tuple[str, ...]]
    __dataclass_fields__: ClassVar[Any]

    def __init_subclass__(cls, hidden: tuple[str, ...] = ()) -> None:
        cls.field_types, cls._hidden = dict(cls.__annotations__), hidden
        cls._defaults = {name: vars(cls)[name] for name in cls.field_types if name in vars(cls)}
        cls.__dataclass_fields__ = _DataclassFields()

    def __init__(self, *values: Any, **named: Any) -> None:
        fields, types = self.__dict__, self.field_types
        fields.update(zip(types, values, strict=False))
        if named or len(values) != len(types):
            try:
                for name in tuple(types)[len(values) :]:
                    fields[name] = named.pop(name) if name in named else self._defaults[name]
            except KeyError as name:
                raise TypeError(f"{type(self).__name__} needs {name}") from None
            if named or len(values) > len(types):
                raise TypeError(f"{type(self).__name__} takes {', '.join(types)}, each once")
        self.__post_init__()

    def __post_init__(self) -> None:
        """The place to check the values."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    def __eq__(self, other: object) -> bool:
        return self.__dict__ == other.__dict__ if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__.values()))

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in self.__dict__.items() if k not in self._hidden)
        return f"{type(self).__name__}({', '.join(shown)})"


def replace(record: R, **changes: Any) -> R:
    return type(record)(**record.__dict__ | changes)
