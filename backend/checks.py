"""The checks that options are built from. Each raises an OptionError that names the option."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from .errors import OptionError


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, above: bool = False, whole: bool = False
) -> None:
    if value is None:
        return
    number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool) and math.isfinite(value)
    if not number or not low <= value <= high or (above and value == low):
        limits = f"{'above' if above else 'at least'} {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
        raise OptionError(f"{name} must be a {'whole ' * whole}number {limits}, not {value!r}.")


def listed(bounds: Any) -> list[Any]:
    return list(bounds) if isinstance(bounds, Iterable) and not isinstance(bounds, str) else [bounds]


def at_most_one(options: object, *names: str) -> list[str]:
    given = [name for name in names if getattr(options, name) is not None and getattr(options, name) is not False]
    if len(given) > 1:
        raise OptionError(f"{' and '.join(given)} contradict each other. Give only one of them.")
    return given


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value is not None and value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")


def check_window(window: Sequence[int] | None) -> None:
    if window is not None:
        if len(listed(window)) != 4:
            raise OptionError("window needs four numbers: column, row, width and height.")
        for name, value, low in zip(("column", "row", "width", "height"), window, (0, 0, 1, 1)):
            check_number(f"The window's {name}", math.nan if value is None else value, low, whole=True)


def check_coordinates(name: str, values: Sequence[float] | None, count: int) -> None:
    """A point (2) or an extent (4)."""
    if values is not None:
        box = listed(values)
        if len(box) != count or not all(isinstance(value, Real) and math.isfinite(value) for value in box):
            raise OptionError(f"{name} needs {count} numbers, not {values!r}.")
        if count == 4 and not (box[0] < box[2] and box[1] < box[3]):
            raise OptionError(f"{name} {box} is empty. Give xmin, ymin, xmax and ymax.")
