"""The one training loop: a budget of time or steps, validation, checkpoints, resuming and cancelling."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from ...definitions.errors import Cancelled, DataError
from ..output import staged
from ..parallel import Progress

CHECKPOINT_SECONDS = 60
ASSESSMENTS = 12  # at least, so that a short run has a learning curve too
BLOWN_UP = 1000  # a loss this many times those at the start has diverged


class Group(NamedTuple):
    """Parameters that the optimiser treats alike."""

    parameters: Sequence[torch.Tensor]
    lr_scale: float  # of the task's learning rate
    weight_decay: float


def decayed(parameters: Iterable[torch.Tensor]) -> list[Group]:
    """Weights decay; biases and scales do not."""
    own = list(parameters)
    return [Group([p for p in own if p.ndim > 1], 1.0, 0.08), Group([p for p in own if p.ndim <= 1], 1.0, 0.0)]


class Task(Protocol):
    """What a recipe gives the loop."""

    module: nn.Module
    learning_rate: float
    fingerprint: str  # of data and settings; a checkpoint with another one is not resumed
    measure: str  # what `validate` gives, in words; empty if that means nothing to a user

    def groups(self) -> list[Group]:
        """Everything that is learned, in the same order at every call, since checkpoints rely on it."""

    def backward(self, done: float) -> float:
        """Draw a batch with torch's generator and fill the gradients. Returns the loss. `done` runs from 0 to 1."""

    def validate(self) -> float:
        """A score on validation examples; higher is better."""


@dataclass
class Position:
    """How much of its budget a run has spent. Validation and checkpoints do not count towards `seconds`."""

    steps: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """How a run went. The weights are in the task's module."""

    steps: int
    resumed: bool
    diverged: bool  # and went back to the last checkpoint
    curve: list[tuple[int, float, float]]  # step, mean loss since the last entry, validation score


class _Checkpoint:
    def __init__(self, path: Path, task: Task, optimiser: torch.optim.Optimizer) -> None:
        self._path = path
        self._task = task
        self._optimiser = optimiser

    def save(self, position: Position) -> None:
        tensors = {f"module.{name}": value for name, value in self._task.module.state_dict().items()}
        for index, state in self._optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser.{index}.{name}": value for name, value in state.items()}
        facts = {"fingerprint": self._task.fingerprint, "steps": str(position.steps), "seconds": str(position.seconds)}
        with staged(self._path) as path:
            Path(path).write_bytes(save({name: value.cpu().contiguous() for name, value in tensors.items()}, facts))

    def load(self) -> Position:
        try:
            with safe_open(self._path, "pt") as file:
                facts = file.metadata() or {}
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        except (OSError, SafetensorError):
            return Position()
        if facts.get("fingerprint") != self._task.fingerprint:
            return Position()
        weights = {}
        optimiser = self._optimiser.state_dict()
        for key, value in tensors.items():
            owner, name = key.split(".", 1)
            if owner == "module":
                weights[name] = value
            else:
                index, name = name.split(".")
                optimiser["state"].setdefault(int(index), {})[name] = value
        self._task.module.load_state_dict(weights)
        self._optimiser.load_state_dict(optimiser)
        return Position(int(facts["steps"]), float(facts["seconds"]))


def printer() -> Progress:
    """For the recipes of bundled models: prints each new stage."""
    stages = [""]

    def progress(share: float, stage: str) -> None:
        if stage != stages[-1]:
            stages.append(stage)
            print(f"{share:.0%} {stage}", flush=True)

    return progress


def train(task: Task, checkpoint_path: Path, minutes: float | None, steps: int | None, progress: Progress) -> Outcome:
    """Runs until either budget is spent, counting what a resumed checkpoint had spent. The caller deletes that."""
    groups = task.groups()
    settings = [{"params": group.parameters, "weight_decay": group.weight_decay} for group in groups]
    optimiser = torch.optim.AdamW(settings, betas=(0.9, 0.99), foreach=True)
    checkpoint = _Checkpoint(checkpoint_path, task, optimiser)
    position = checkpoint.load()
    resumed = position.steps > 0
    diverged = False
    saved_at = position.seconds
    assessed = 0.0
    usual = 0.0
    curve: list[tuple[int, float, float]] = []
    losses: list[float] = []

    def spent() -> float:
        return max(position.steps / steps if steps else 0, position.seconds / 60 / minutes if minutes else 0)

    def assess() -> bool:
        task.module.eval()
        with torch.no_grad():
            score = task.validate()
        if math.isfinite(score):
            curve.append((position.steps, sum(losses) / len(losses) if losses else math.nan, score))
        losses.clear()
        return math.isfinite(score)

    while (done := spent()) < 1 and not diverged:
        try:
            progress(done, f"Training (validation {curve[-1][2]:.3f})" if curve else "Training")
        except Cancelled:
            checkpoint.save(position)
            raise Cancelled("Cancelled. The same run goes on from its checkpoint if you start it again.") from None
        start = time.monotonic()
        torch.manual_seed(position.steps)  # so a resumed run draws what it would have drawn
        schedule = min(0.03 + done / 0.05, (1 - done) / 0.7, 1)  # warm up, hold, then fall to zero
        for group, own in zip(groups, optimiser.param_groups):
            own["lr"] = task.learning_rate * group.lr_scale * schedule
        task.module.train()
        optimiser.zero_grad()
        losses.append(task.backward(done))
        norm = nn.utils.clip_grad_norm_(task.module.parameters(), 5.0)
        usual = usual or abs(losses[-1]) + 1
        diverged = not (losses[-1] < BLOWN_UP * usual and norm.isfinite())
        if diverged:
            break
        optimiser.step()
        position.steps += 1
        position.seconds += time.monotonic() - start
        due = position.seconds - saved_at > CHECKPOINT_SECONDS or (spent() - assessed) * ASSESSMENTS > 1
        if (due and len(losses) >= 5) or spent() >= 1:
            saved_at = position.seconds
            assessed = spent()
            diverged = not assess()
            if not diverged:
                checkpoint.save(position)
    if diverged:
        position = checkpoint.load()
        if not position.steps:
            raise DataError("Training diverged at once. Look for extreme values that are not marked as nodata.")
    if diverged or not curve:
        losses.clear()
        assess()
    return Outcome(position.steps, resumed, diverged, curve)
