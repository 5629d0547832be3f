"""The result of `classify`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ClassifyResult:
    """The land-cover map that `classify` wrote.

    Attributes:
        classes: In a raster, the first has the value 1.
        counts: Of patches, by class.
        accuracy: On the examples, each predicted without itself; the mean over the classes.
    """

    output: str
    raster_output: str | None
    patch: int
    classes: list[str]
    counts: list[int]
    accuracy: float | None
    notes: list[str]

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        total = sum(self.counts)
        lines = [f"{self.output}: {total:,} patches of {self.patch} × {self.patch} pixels"]
        lines += [f"{count / total:>7.1%}  {name}" for name, count in zip(self.classes, self.counts)]
        if self.accuracy is not None:
            lines.append(f"On examples that were left out in turn, the accuracy is {self.accuracy:.2f}.")
        return [*lines, f"Wrote {self.raster_output}"] if self.raster_output else lines
