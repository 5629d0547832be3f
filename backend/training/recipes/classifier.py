"""`train classifier`: classes from subbands (Chamain, chapter 3)."""

from __future__ import annotations

from dataclasses import replace

from ...models.classifiers import level_for
from ...nn.storing import network_bytes
from ..data.degrading import compressed
from ..results import TrainResult
from ..run import Run
from ..tasks.classifier import ClassifierTask, LabelledRun

USUAL_RATE = 0.7  # bits a sample; a little below 10:1 of bytes
FACTORS = (0.7, 1, 1.5, 2, 3)  # of its step: at one ratio, a busy scene has a far coarser step than a calm one


def train(run: Run) -> TrainResult:
    """It sees originals and examples at several rates by turns; with a rate, only examples at that rate."""
    labelled = LabelledRun(run)
    level = level_for(labelled.config.patch)  # large patches are read coarser
    bits = min((run.options.rate or USUAL_RATE) * 4**level, 6)
    lossy = compressed(labelled.pool.subbands, bits, labelled.coding, factors=(1,) if run.options.rate else FACTORS)
    labelled.pool = replace(labelled.pool, subbands=lossy) if run.options.rate else replace(labelled.pool, lossy=lossy)
    network = labelled.classifier()
    return labelled.train(ClassifierTask(network, labelled), lambda: network_bytes(run.recipe, network))
