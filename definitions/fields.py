"""The kinds of option. Each function returns a dataclass field that carries its label, its help and its check."""

from __future__ import annotations

import dataclasses
import math
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

from .errors import OptionError

NONE = "none"
CORNERS = ("XMIN", "YMIN", "XMAX", "YMAX")


class Option(NamedTuple):
    """What the command, the API and Processing know about one option."""

    kind: str  # the name of the function below that made it
    label: str
    help: str
    metavar: str | tuple[str, ...] = ""  # a tuple for several values
    parse: Callable[[str], Any] = str  # of one word on the command line
    check: Callable[[str, Any], None] = lambda name, value: None  # raises OptionError
    low: float = 0
    choices: Mapping[Any, str] | None = None  # with their titles. Append only: Processing models store positions.
    default: Any = None

    def field(self) -> Any:
        """The dataclass field that has its default, and carries it for `options_of`."""
        return dataclasses.field(default=self.default, metadata={"option": self})


def options_of(options: Any) -> dict[str, Option]:
    """By name, for a class of options or an instance."""
    return {field.name: field.metadata["option"] for field in dataclasses.fields(options)}


def describe(options: type) -> str:
    """A paragraph for each option, for `help()`."""
    lines = ["Options:"]
    for name, option in options_of(options).items():
        choices = f" One of {', '.join(map(repr, option.choices))}." if option.choices else ""
        text = f"{name}={option.default!r}: {option.label}. {option.help}{choices}"
        lines.append(textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="        "))
    return "\n".join(lines)


if TYPE_CHECKING:
    from dataclasses import dataclass as option_set
else:

    def option_set(cls: type) -> type:
        """A frozen dataclass of keyword arguments. Python 3.9 lacks kw_only, but there QGIS only reads the fields."""
        cls = dataclasses.dataclass(cls, frozen=True, **({"kw_only": True} if sys.version_info >= (3, 10) else {}))
        cls.__doc__ += f"\n\n{textwrap.indent(describe(cls), '    ')}"
        return cls


def listed(values: Any) -> list[Any]:
    """The items of a sequence, or else the one value. Text is one value."""
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _check_number(name: str, value: Any, kind: type, low: float, high: float = math.inf, above: bool = False) -> None:
    is_number = isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]
    if not is_number or not low <= value <= high or (above and value == low):
        limits = f"{'above' if above else 'at least'} {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
        raise OptionError(f"{name} must be {'an integer' if kind is Integral else 'a number'} {limits}, not {value!r}.")


def flag(label: str, help: str) -> Any:
    """A switch, which is off by default."""
    return Option("flag", label, help, default=False).field()


def text(label: str, help: str, metavar: str = "NAME", default: str | None = None) -> Any:
    """Any text. It is not checked."""
    return Option("text", label, help, metavar, default=default).field()


def path(label: str, help: str, metavar: str = "PATH") -> Any:
    """A file or a folder."""
    return Option("path", label, help, metavar).field()


def model_file(label: str, help: str) -> Any:
    """Like `path`, for a model."""
    return Option("model_file", label, help, "FILE").field()


def number(label: str, help: str, low: float, high: float = math.inf, above: bool = False, default: Any = None) -> Any:
    """From `low` to `high`; `above` leaves `low` itself out."""
    check = partial(_check_number, kind=Real, low=low, high=high, above=above)
    return Option("number", label, help, "X", parse=float, check=check, low=low, default=default).field()


def integer(label: str, help: str, low: int, high: float = math.inf, default: int | None = None) -> Any:
    """From `low` to `high`, both included."""
    check = partial(_check_number, kind=Integral, low=low, high=high)
    return Option("integer", label, help, "N", parse=int, check=check, low=low, default=default).field()


def choice(label: str, help: str, choices: Mapping[Any, str], default: Any = None) -> Any:
    """One of the keys of `choices`, whose values are their titles."""

    def check(name: str, value: Any) -> None:
        if value not in list(choices):
            raise OptionError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")

    parse = type(next(iter(choices)))
    return Option("choice", label, help, parse=parse, check=check, choices=choices, default=default).field()


def per_band(label: str, help: str, kind: type = float) -> Any:
    """Values separated by commas: bounds from 0 up, or if `kind` is int, band numbers from 1 up."""

    def numbers(words: str) -> list[Any]:
        values = [float(word) for word in words.split(",")]
        return [int(value) if kind is int and value.is_integer() else value for value in values]

    def check(name: str, values: Any) -> None:
        for value in listed(values):
            if kind is int:
                _check_number(name, value, Integral, low=1)
            else:
                _check_number(name, value, Real, low=0)

    return Option("per_band", label, help, "N[,N...]", parse=numbers, check=check).field()


def band_numbers(label: str, help: str) -> Any:
    """Numbers from 1, separated by commas. The word none is 0."""
    numbers: Option = per_band(label, help, int).metadata["option"]

    def check(name: str, values: Any) -> None:
        for value in listed(values):
            _check_number(name, value, Integral, 0)

    return numbers._replace(parse=lambda words: numbers.parse(words.lower().replace(NONE, "0")), check=check).field()


def sample_value(label: str, help: str) -> Any:
    """Any number, NaN too, or the word none."""

    def value(word: str) -> float | str:
        if word.lower() == NONE:
            return NONE
        return int(word) if word.lstrip("-").isdecimal() else float(word)

    def check(name: str, given: Any) -> None:
        if given != NONE and (not isinstance(given, Real) or isinstance(given, bool)):
            raise OptionError(f"{name} must be a number or {NONE!r}, not {given!r}.")

    return Option("sample_value", label, help, "V", parse=value, check=check).field()


def coordinates(label: str, help: str, names: tuple[str, ...] = CORNERS) -> Any:
    """An extent, or a point."""

    def check(name: str, values: Any) -> None:
        box = listed(values)
        if len(box) != len(names) or not all(isinstance(value, Real) and math.isfinite(value) for value in box):
            raise OptionError(f"{name} needs {len(names)} numbers, not {values!r}.")
        if names == CORNERS and not (box[0] < box[2] and box[1] < box[3]):
            raise OptionError(f"{name} {box} is empty. Give xmin, ymin, xmax and ymax.")

    return Option("coordinates", label, help, names, parse=float, check=check).field()


def pixel_window(label: str, help: str) -> Any:
    """A column and a row from 0, and a width and a height from 1."""

    def check(name: str, values: Any) -> None:
        if len(listed(values)) != 4:
            raise OptionError(f"{name} needs four numbers: column, row, width and height.")
        for part, value, low in zip(("column", "row", "width", "height"), values, (0, 0, 1, 1)):
            _check_number(f"The {name}'s {part}", value, Integral, low)

    return Option("pixel_window", label, help, ("X", "Y", "W", "H"), parse=int, check=check).field()


def example_list(label: str, help: str) -> Any:
    """Paths, and patch numbers."""

    def check(name: str, values: Any) -> None:
        if not isinstance(values, Iterable) or isinstance(values, str):
            raise OptionError(f"like and unlike are lists. Put a single example in one for {name}.")

    return Option("example_list", label, help, "EXAMPLE", parse=_path_or_number, check=check, default=()).field()


def _path_or_number(word: str) -> int | str:
    return int(word) if word.isdecimal() else word
