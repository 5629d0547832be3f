"""The result of `doctor`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """Something wrong with an installation, and what to do."""

    problem: str
    remedy: str


@dataclass(frozen=True)
class DoctorResult:
    """The report on an installation.

    Attributes:
        facts: By section, then by name.
        problem: One line; empty if there is no fault.
    """

    facts: dict[str, dict[str, str]]
    faults: list[Fault]
    problem: str

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        lines = []
        for section, facts in self.facts.items():
            lines += [section, *(f"  {name}: {value}" for name, value in facts.items())]
        for fault in self.faults:
            lines += [f"Fault: {fault.problem}", f"  Remedy: {fault.remedy}"]
        return lines if self.faults else [*lines, "No fault was found."]
