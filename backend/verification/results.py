"""A verdict on one archive, as data and in words."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..wording import physical


@dataclass(frozen=True)
class BandError:
    """How far a band's values are from the source's, in physical units: with the band's scale applied.

    Attributes:
        dataset: In a product, the name of its raster.
        band: Its number, from 1.
        unit: Empty if the band names none.
    """

    dataset: str
    band: int
    name: str
    unit: str
    max_error: float
    rmse: float


@dataclass(frozen=True)
class Verdict:
    """An archive, held against its source.

    Attributes:
        ok: It is within the stated errors, and lacks nothing of the source.
        promise: How its bands are coded, in words.
        max_error: As the archive states it.
        broken: How it is damaged, beyond the stated errors, or otherwise unlike the source.
        not_held: What the source has and the archive lacks.
        files: Those of the source that the verdict covers.
        only_rasters: Always False: a verdict is on every byte of the source.
        kind: "identical": the source's own bytes come back. "equivalent": every value and all the rest, encoded anew.
            "lossy": the same but for the values. "keep": something is not held, or not shown to be.
        errors: Of each band that has any.
    """

    archive: str
    source: str
    ok: bool
    promise: list[str]
    lossless: bool
    max_error: float
    broken: list[str]
    not_held: list[str]
    files: list[str]
    notes: list[str]
    only_rasters: bool = False
    kind: str = "keep"
    errors: list[BandError] = field(default_factory=list)


def verdict_line(verdict: Verdict) -> str:
    """For the user. It starts with "OK" and the kind, or with "KEEP" and the source."""
    if verdict.broken or verdict.not_held:
        state = "is within the stated errors"
        if verdict.broken:
            state = f"is not what it states: {'; '.join(verdict.broken)}"
        lacks = f" It does not hold {'; '.join(verdict.not_held)}." if verdict.not_held else ""
        return f"KEEP {verdict.source}: {verdict.archive} {state}.{lacks}"
    start = f"OK: {verdict.kind}. {verdict.archive}"
    if verdict.kind == "identical":
        return f"{start} gives the very bytes of {verdict.source} back, by SHA-256."
    if verdict.kind == "equivalent":
        return f"{start} holds every value of {verdict.source} exactly, and all the rest. It is encoded anew."
    largest: dict[str, float] = {}
    for band in verdict.errors:
        largest[band.unit] = max(largest.get(band.unit, 0), band.max_error)
    unnamed = " in bands without a unit" if len(largest) > 1 else ""
    by_unit = sorted(largest.items(), key=lambda item: not item[0])[:4]
    errors = " and ".join(physical(value, unit) + ("" if unit else unnamed) for unit, value in by_unit)
    off = f", which are off by up to {errors}" if errors else " in its overviews or under its mask"
    return f"{start} is within the stated errors, and holds all of {verdict.source} but the exact values{off}."
