"""Dataclasses to and from JSON values. Defaults are left out, and what comes in is checked against the types."""

from __future__ import annotations

import base64
import dataclasses
import math
import types
import typing
from functools import cache
from typing import Any

_hints = cache(typing.get_type_hints)


class UnknownKey(ValueError):
    """Its argument is the key."""


def to_json(value: Any) -> Any:
    """Dataclasses as dictionaries, without the fields that have their defaults."""
    if dataclasses.is_dataclass(value):
        kind: type = type(value)
        defaults = _defaults(kind)
        items = {name: getattr(value, name) for name in defaults}
        return {name: to_json(item) for name, item in items.items() if item != defaults[name]}
    if isinstance(value, (list, tuple)):
        return [to_json(item) for item in value]
    return value


def as_json(value: Any) -> Any:
    """A result with every field, as a program gets it. Bytes are in Base64, and an infinite PSNR is null."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def _defaults(kind: type) -> dict[str, Any]:
    return {
        field.name: field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        for field in dataclasses.fields(kind)
    }


def from_json(kind: Any, value: Any, strict: bool = False) -> Any:
    """Build a `kind` from `value`. Raises ValueError if it does not fit.

    Keys that are not known are ignored; if `strict`, only those that begin with "x-".
    """
    if kind is Any:
        return value
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return None if value is None else from_json(arguments[0], value, strict)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        hints = _hints(kind)
        if strict and (unknown := [key for key in value if key not in hints and not key.startswith("x-")]):
            raise UnknownKey(unknown[0][:60])
        fields = {name: from_json(hint, value[name], strict) for name, hint in hints.items() if name in value}
        try:
            return kind(**fields)
        except TypeError:
            raise ValueError(f"{kind.__name__} lacks a field") from None
    if origin is list and isinstance(value, list):
        return [from_json(arguments[0], item, strict) for item in value]
    if origin is tuple and isinstance(value, list) and len(value) == len(arguments):
        return tuple(from_json(*pair) for pair in zip(arguments, value))
    if origin is dict and isinstance(value, dict):
        return {from_json(str, key): from_json(arguments[1], item) for key, item in value.items()}
    if kind is float and type(value) is int and abs(value) < 1 << 64:
        return float(value)
    if type(value) is kind and not (kind is str and "\0" in value):
        return value
    raise ValueError(f"expected {getattr(kind, '__name__', kind)}, found {type(value).__name__}")
