"""The result of `train`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..wording import number


@dataclass(frozen=True)
class Trial:
    """A codec's rate and quality on the validation blocks."""

    codec: str
    bits: float
    psnr: float
    spectral_angle: float | None


@dataclass(frozen=True)
class TrainResult:
    """The model that `train` wrote, and its score.

    Attributes:
        score: Of `measure` on validation examples; for a codec, its loss, negated.
        measure: In words; empty for a codec.
        trials: Of a codec: it, the default and JPEG 2000, at each rate.
        points: MGDA's other models, from the highest rate down.
    """

    output: str
    examples: int
    classes: list[str]
    steps: int
    resumed: bool
    score: float
    starting_score: float
    notes: list[str]
    measure: str = ""
    trials: list[Trial] = field(default_factory=list)
    verdict: str = ""
    report: str | None = None
    points: list[str] = field(default_factory=list)

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        classes = f", {len(self.classes)} classes" if self.classes else ""
        lines = [f"{self.output}: {self.steps:,} steps on {self.examples:,} examples{classes}."]
        if self.measure:
            lines.append(
                f"On validation examples, {self.measure}: {self.score:.3f} (before: {self.starting_score:.3f})."
            )
        for row in self.trials:
            angle = f", spectral angle {row.spectral_angle:.3f}°" if row.spectral_angle is not None else ""
            lines.append(f"{row.codec:>15}: {row.bits:.3f} bits a sample, PSNR {number(row.psnr, '.2f')} dB{angle}")
        written = [f"Wrote {path}" for path in (*self.points, self.report) if path]
        return [*lines, self.verdict, *written] if self.verdict else lines + written
