"""How similar a patch is to what the user wants: to one example, or by a classifier that is trained on their marks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Similarity = Callable[[np.ndarray], np.ndarray]  # from descriptors (n, length); 1 is the best

BACKGROUND = 128  # patches from all over the catalog
BACKGROUND_WEIGHT = 0.03  # of a mark. Most of a catalog is not what is wanted, but some of it is.
SHARPNESS = 0.75  # of the kernel, over the mean distance between patches
RIDGE = 0.1
MOST_MARKS = 512  # of each kind; more are sampled


def similarity_to(descriptor: np.ndarray) -> Similarity:
    """The cosine, since descriptors have unit length."""
    return lambda descriptors: descriptors @ descriptor


def trained_similarity(good: np.ndarray, bad: np.ndarray, background: np.ndarray) -> Similarity:
    """Kernel ridge regression (a least-squares SVM) towards 1 for the `good` descriptors and 0 for all others.

    The background shows it what the catalog's patches have in common, so it learns from good marks alone too.
    """
    good, bad = (marks[:: len(marks) // MOST_MARKS + 1] for marks in (good, bad))
    examples = np.concatenate([good, bad, background]).astype(np.float64)
    marks = len(good) + len(bad)
    scale = SHARPNESS / max(float(np.mean(1 - examples @ examples.T)), 0.05)
    weights = np.where(np.arange(len(examples)) < marks, 1, BACKGROUND_WEIGHT)
    kernel = np.exp(scale * (examples @ examples.T - 1)) + np.diag(RIDGE / weights)
    coefficients = np.linalg.solve(kernel, np.arange(len(examples)) < len(good)).astype(np.float32)
    support = np.float32(scale) * examples.T.astype(np.float32)

    def score(descriptors: np.ndarray) -> np.ndarray:
        return np.exp(descriptors.astype(np.float32) @ support - np.float32(scale)) @ coefficients

    # Ridge regression falls short of its targets. Good marks are brought back to about 1, and nothing passes it.
    usual = max(float(np.median(score(good))), 0.1)
    return lambda descriptors: _squeezed(score(descriptors) / usual)


def _squeezed(scores: np.ndarray) -> np.ndarray:
    """Below 1 and in the same order; unchanged up to 0.8."""
    return np.where(scores > 0.8, 0.8 + 0.2 * np.tanh((scores - 0.8) / 0.2), scores).clip(-1)
