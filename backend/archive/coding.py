"""What a header says about each band: what it was taken for, and how it is coded."""

from __future__ import annotations

from .band_coding import BandCoding
from .header import Header


def _mode(bound: float | None, relative: float) -> str:
    if relative:
        return "relative"
    if bound is None:
        return "lossy"
    return "bounded" if bound else "lossless"


def band_codings(header: Header) -> list[BandCoding]:
    """One for each band, in order. A complex band counts once."""
    groups = header.lossy.groups if header.lossy else []
    group_numbers = {band: number for number, group in enumerate(groups) for band in group.bands}
    bounds = header.plane_bounds[:: header.profile.planes_a_band]
    codings = []
    for index, (band, bound) in enumerate(zip(header.profile.bands, bounds)):
        relative = header.relative[index] if header.relative else 0
        group = group_numbers.get(index, 0)
        codings.append(
            BandCoding(
                band=index + 1,
                name=band.name,
                kind="alpha" if band.is_alpha else band.kind or "measurement",
                fill=band.fill,
                mode=_mode(bound, relative),
                bound=relative or bound,
                transform="log" if bound is None and groups and groups[group].log else "linear",
                step_group=group + 1 if bound is None else None,
            )
        )
    return codings
