"""How this package refuses its input."""

from __future__ import annotations


def require(condition: object, reason: str) -> None:
    """Raises ValueError unless `condition` holds."""
    if not condition:
        raise ValueError(reason)
