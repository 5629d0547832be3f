"""`train classifier`: classes from subbands (Chamain, chapter 3)."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ..networks.storing import network_bytes
from ..options import TrainOptions
from ..parallel import Progress
from ..results import TrainResult
from ..search.subbands import level_for
from .classifier_task import ClassifierTask, Course
from .degrading import compressed

USUAL_RATE = 0.7  # bits a sample; a little below 10:1 of bytes
FACTORS = (0.7, 1, 1.5, 2, 3)  # of its step: at one ratio, a busy scene has a far coarser step than a calm one


def train_classifier(
    recipe: str, data: list[Path], output: Path, options: TrainOptions, progress: Progress
) -> TrainResult:
    """It sees originals and examples at several rates by turns; with a rate, only examples at that rate."""
    course = Course(data, output, options, progress)
    bits = min((options.rate or USUAL_RATE) * 4 ** level_for(course.config.patch), 6)  # large patches are read coarser
    lossy = compressed(course.pool.subbands, bits, course.coding, factors=(1,) if options.rate else FACTORS)
    course.pool = replace(course.pool, subbands=lossy) if options.rate else replace(course.pool, lossy=lossy)
    network = course.classifier()
    return course.train(ClassifierTask(network, course), lambda: network_bytes(recipe, network))
