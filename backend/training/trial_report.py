"""The HTML page that a codec's training ends with."""

from __future__ import annotations

from html import escape

import numpy as np
from matplotlib.figure import Figure

from ..metrics.report import STYLE, picture
from ..wording import number, size
from .results import TrainResult


def _plots(result: TrainResult, curve: list[tuple[int, float, float]]) -> str:
    figure = Figure((9.6, 3), layout="constrained")
    training, validation, rates = figure.subplots(1, 3)
    steps, losses, scores = np.transpose(curve)
    training.plot(steps, losses, ".-")
    training.set(title="Training loss", xlabel="Step")
    validation.plot([0, *steps], [result.starting_score, *scores], ".-")
    validation.set(title="Validation score (higher is better)", xlabel="Step")
    for name in dict.fromkeys(row.codec for row in result.trials):
        rates.plot(
            *np.transpose([(row.bits, row.psnr) for row in result.trials if row.codec == name]), "o-", label=name
        )
    rates.set(title="PSNR (dB)", xlabel="Bits a sample")
    rates.legend(fontsize=8)
    return picture(figure, "Learning curves, and PSNR against rate")


def report(result: TrainResult, curve: list[tuple[int, float, float]], model_bytes: int) -> str:
    """The whole page. `curve` is `Outcome.curve`, and `model_bytes` the size of the model's file."""
    rows = (
        f"<tr><td>{row.codec}</td><td>{row.bits:.3f}</td><td>{number(row.psnr, '.2f')}</td>"
        f"<td>{number(row.spectral_angle, '.3f')}</td></tr>"
        for row in result.trials
    )
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>Terrafold training report</title>',
            f"<style>{STYLE}</style></head><body><h1>Training report</h1><p><b>{escape(result.verdict)}</b></p>",
            f"<p>{escape(result.output)}: {result.steps:,} steps on {result.examples:,} examples.</p>",
            *(f'<p class="note">{escape(note)}</p>' for note in result.notes),
            _plots(result, curve),
            "<table><tr><th></th><th>Bits a sample</th><th>PSNR (dB)</th><th>Spectral angle (°)</th></tr>",
            *rows,
            "</table><p>Each validation block is a real file, and was decoded. The model's own "
            f"{size(model_bytes)} are not counted: an archive carries them too, unless it links the model. "
            "On small blocks the default codec pays more for its side information than on whole scenes, "
            "so confirm a narrow lead with <i>compare</i>.</p></body></html>",
        ]
    )
