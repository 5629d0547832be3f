"""What every recipe does around the loop: its files, its progress and its result."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from ...definitions.errors import OptionError
from ...definitions.options import Path as PathLike
from ...definitions.options import TrainOptions
from ..nn.device import device_of, exclusive
from ..output import checked_output, staged
from ..parallel import Progress
from ..raster.finding import as_locations
from .data.chips import Chips
from .loop import Task, train
from .results import TrainResult


class Run:
    """What a recipe is given: its name, the data, the options, and the means to train and to write the model."""

    def __init__(
        self, recipe: str, data: Sequence[PathLike], output: PathLike, options: TrainOptions, progress: Progress
    ) -> None:
        self.recipe = recipe
        self.data = as_locations(data)
        self.options = options
        named = options.model, options.labels, options.attributes, options.vgg
        self._inputs = [*map(str, data), *(os.fspath(path) for path in named if path)]
        self._output = output
        self._progress = progress
        self._target = checked_output(output, self._inputs)
        self._curve: list[tuple[int, float, float]] = []
        self._done = 0.0

    def refuse_combiner(self, name: str) -> None:
        """Raise OptionError if the options ask for this way to combine losses."""
        if self.options.combiner == name:
            raise OptionError(f"The recipe {self.recipe} cannot combine its losses by {name}.")

    def reading(self, share: float, stage: str) -> None:
        """Reports progress in reading the data, which is the first 5% of the run."""
        self._progress(0.05 * share, stage)

    def pause(self, share: float) -> None:
        """Lets a long stretch within a step of training be cancelled."""
        self._progress(self._done, "Compressing examples")

    def _training(self, share: float, stage: str) -> None:
        self._done = 0.05 + 0.9 * share
        self._progress(self._done, stage)

    def beside(self, ending: str, inputs: Iterable[str] = ()) -> Path:
        """A path for a further output: the model's, with `ending` for its suffix. It may not be one of the inputs."""
        return checked_output(self._target.with_name(self._target.stem + ending), [*self._inputs, *inputs])

    @staticmethod
    def write(target: Path, data: bytes) -> None:
        """Write a file that appears only once it is whole."""
        with staged(target) as path:
            Path(path).write_bytes(data)

    def train(self, task: Task, inputs: list[str], model: Callable[[], bytes]) -> TrainResult:
        """Run the loop, then write what `model` gives. `inputs` are the files read, which may not be overwritten.

        The result's `examples` and `classes` are left for the recipe to fill in.
        """
        checked_output(self._output, inputs)
        checkpoint = self._target.with_name(f"{self._target.name}.checkpoint")
        options = self.options
        with exclusive(device_of(task.module)):
            with torch.no_grad():
                task.module.eval()
                before = task.validate()
            outcome = train(task, checkpoint, minutes=options.minutes, steps=options.steps, progress=self._training)
            self.write(self._target, model())
        checkpoint.unlink(missing_ok=True)
        self._curve = outcome.curve
        notes = ["Went on from a checkpoint."] if outcome.resumed else []
        if outcome.diverged:
            notes.append(f"Training diverged. The model is its last good checkpoint, from step {outcome.steps:,}.")
        score = outcome.curve[-1][2]
        return TrainResult(
            output=os.fspath(self._output),
            examples=0,
            classes=[],
            steps=outcome.steps,
            resumed=outcome.resumed,
            score=score,
            starting_score=before,
            notes=notes,
            measure=task.measure,
        )

    def tried(self, result: TrainResult, chips: Chips) -> TrainResult:
        """With a trial of the new codec on the validation blocks, and its report."""
        from .trial import trials, verdict
        from .trial_report import report

        rows = trials(self._target, chips, self.options, lambda share: self._progress(0.95 + 0.05 * share, "Testing"))
        page = self.beside(".html") if self._target.suffix != ".html" else self.beside(".report.html")
        result = replace(result, trials=rows, verdict=verdict(rows), report=str(page), notes=chips.notes + result.notes)
        self.write(page, report(result, self._curve, self._target.stat().st_size).encode())
        return result
