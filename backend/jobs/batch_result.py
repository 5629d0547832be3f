"""The result of `batch`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..batching.failure import Failure
from ..wording import size
from .compress_result import CompressResult


@dataclass(frozen=True)
class BatchResult:
    """What `batch` wrote, skipped and failed on.

    Attributes:
        skipped: Files that an earlier run finished.
        problem: One line; empty if every file has its archive.
        left_out: The files and links of the folder that are in no archive.
        source_bytes: Of the files that the archives hold, those of earlier runs too.
        bytes: Of those archives.
    """

    output: str
    written: list[CompressResult]
    skipped: int
    failed: list[Failure]
    notes: list[str]
    problem: str
    left_out: list[str] = field(default_factory=list)
    source_bytes: int = 0
    bytes: int = 0

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        lines = []
        if self.source_bytes:
            share = self.bytes / self.source_bytes
            lines.append(f"Before: {size(self.source_bytes)}. After: {size(self.bytes)} ({share:.1%}).")
        lines += [line for written in self.written for line in written.headline()]
        lines += [f"Failed: {failure.cause}" for failure in self.failed]
        return [*lines, f"{len(self.written)} compressed, {self.skipped} finished earlier, {len(self.failed)} failed."]
