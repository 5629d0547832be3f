"""When prototypes are fitted with MCR²."""

import pytest
import torch
from covers import NAMES, land, middles, write_examples
from rasters import write

import terrafold
from terrafold.backend.classification import prototypes, schemes
from terrafold.backend.classification.prototypes import MCR, Validation, best_validation

LABELS = torch.arange(3).repeat_interleave(4)


def chosen(noise, owners=None):
    torch.manual_seed(0)
    features = torch.eye(3, 8)[LABELS] + noise * torch.randn(len(LABELS), 8)
    return best_validation([features], LABELS, torch.arange(12) if owners is None else owners, 3, lambda share: None)


@pytest.mark.parametrize(
    ("accuracy", "surprise", "used"), [(0.9, 0.4, True), (0.8, 0.4, False), (0.7, 0.4, False), (0.9, 0.6, False)]
)
def test_mcr_has_to_do_better_on_examples_that_are_left_out(monkeypatch, accuracy, surprise, used):
    found = {0: Validation(0, 0.8, 1.0, 0.5), MCR: Validation(MCR, accuracy, 0.3, surprise)}
    monkeypatch.setattr(prototypes, "cross_validate", lambda *arguments, mcr, progress: found[mcr])
    assert chosen(1) == found[MCR if used else 0]


def test_a_weight_that_harms_is_not_used(monkeypatch):
    monkeypatch.setattr(prototypes, "MCR", -100.0)  # draws the classes together
    assert chosen(0.45).mcr == 0 and 0.5 < chosen(0.45).accuracy < 1


def test_mcr_is_not_tried_where_it_cannot_show_a_gain(monkeypatch):
    monkeypatch.setattr(prototypes, "rate_reduction_loss", None)
    assert chosen(0.01)[:2] == (0, 1) and chosen(1, owners=LABELS)[:2] == (0, None)


@pytest.mark.parametrize("mcr", [0, MCR])
def test_classify_fits_with_the_weight_that_was_chosen(tmp_path, monkeypatch, mcr):
    calls, loss = [], prototypes.rate_reduction_loss
    monkeypatch.setattr(prototypes, "rate_reduction_loss", lambda *arguments: calls.append(1) or loss(*arguments))
    monkeypatch.setattr(schemes, "best_validation", lambda *arguments, **named: Validation(mcr, 0.75, 1.0, 0.5))
    write_examples(tmp_path / "points.gpkg", {name: middles(kind, 2) for kind, name in enumerate(NAMES)})
    source = write(tmp_path / "land.tif", land())
    assert terrafold.classify(source, tmp_path / "cover.tif", examples=tmp_path / "points.gpkg").accuracy == 0.75
    assert bool(calls) == bool(mcr)
