"""The result of `verify`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..archive.damage import Damage
from ..batching.failure import Failure
from ..verification.results import BandError, Verdict, verdict_line
from ..wording import BANDS_LISTED, physical


@dataclass(frozen=True)
class VerifyResult:
    """Whether every tile of an archive decodes, and how it compares with its source.

    Attributes:
        problem: One line; empty if all is well.
        verdicts: One for each archive that was held against a source.
        failed: In a folder, the archives that are damaged or fail their verdict.
        left_out: In a folder of sources, the files that no archive holds.
    """

    ok: bool
    tiles: int
    damaged: list[Damage]
    problem: str
    verdicts: list[Verdict] = field(default_factory=list)
    failed: list[Failure] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        lines = [verdict_line(verdict) for verdict in self.verdicts if verdict.ok]
        if len(self.verdicts) == 1 and lines and not self.verdicts[0].lossless:
            lines += [*(f"  {line}" for line in self.verdicts[0].promise), *_band_errors(self.verdicts[0].errors)]
        lines += [*(failure.cause for failure in self.failed), *(f"In no archive: {name}" for name in self.left_out)]
        if self.ok and not self.verdicts:
            lines.append(f"OK: all {self.tiles} tile(s) decode and match their checksums.")
            lines.append("Nothing was compared with a source. Give it with the against option before you delete it.")
        return lines


def _band_errors(errors: list[BandError]) -> list[str]:
    lines = [
        f"  {own.dataset} band {own.band} {own.name}".rstrip().replace("   band", "  Band")
        + f": off by up to {physical(own.max_error, own.unit)}, RMS {physical(own.rmse, own.unit)}"
        for own in errors
    ]
    return (
        lines if len(lines) <= 2 * BANDS_LISTED else [*lines[:BANDS_LISTED], "  The JSON output has the other bands."]
    )
