"""Finishes a job on the CPU when the GPU that "auto" chose fails, and says so. This needs no torch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ..definitions.options import RunOptions

Options = TypeVar("Options", bound=RunOptions)
Result = TypeVar("Result")

# What torch raises for a missing kernel or a lack of memory, a build without the device, and float64 on Metal.
DEVICE_ERRORS = (RuntimeError, AssertionError, TypeError)


@dataclass
class AutoDevice:
    """What "auto" last stood for. A job that raises `requests` has used it."""

    requests: int = 0
    name: str = "cpu"
    note: str = ""

    def record(self, name: str, note: str) -> None:
        """Count one more use of "auto", with the device that it chose and any note for the user."""
        self.requests = self.requests + 1
        self.name = name
        self.note = note


AUTO_DEVICE = AutoDevice()


def first_line(error: BaseException) -> str:
    """Of its message, or else its type's name: at most 200 characters, and without a full stop."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0][:200].rstrip(". ")


def with_cpu_fallback(job: Callable[[Options], Result], options: Options) -> Result:
    """Runs `job`. A second run is safe: outputs appear whole or not at all, and training resumes from a checkpoint."""
    requests = AUTO_DEVICE.requests
    note = ""

    def used_auto() -> bool:
        return options.device == "auto" and AUTO_DEVICE.requests > requests

    try:
        result: Any = job(options)
    except DEVICE_ERRORS as error:
        if not used_auto() or AUTO_DEVICE.name == "cpu":
            raise
        note = f"The CPU finished the job, because the GPU ({AUTO_DEVICE.name}) failed: {first_line(error)}."
    if note:  # outside the handler, whose traceback would keep the GPU's memory
        result = job(replace(options, device="cpu"))
    elif used_auto():
        note = AUTO_DEVICE.note
    if note and hasattr(result, "notes") and note not in result.notes:
        return replace(result, notes=[*result.notes, note])
    return result
