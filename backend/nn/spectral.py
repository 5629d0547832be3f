"""What the distilled network is given of a patch, and what its values say without a network. This needs no torch.

Patches are float32 subbands (n, 4, 4, rows, columns) of red, green, blue and near infrared, which may be zero.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

MEASURES = 8
# Sensors differ in their gains, and raw numbers include haze, so each share is taken at several thresholds.
WATER_BELOW = (-0.7, -0.45, -0.25, -0.08)  # log(near infrared / green), which rises as the NDWI falls
PLANTS_ABOVE = (0.25, 0.6, 1.0, 1.5)  # log(near infrared / red), which rises with the NDVI
SOFTNESS = 0.05
TINY = 1e-30


def with_four_bands(patches: np.ndarray) -> np.ndarray:
    """Patches of fewer bands, with zeros for those that they lack."""
    return np.pad(patches, [(0, 0), (0, 4 - patches.shape[1]), (0, 0), (0, 0), (0, 0)])


def has_infrared(patches: np.ndarray) -> np.ndarray:
    """(n,). A flat fourth band is absent, or an alpha band that is not marked."""
    low = patches[:, 3, 0]
    return np.ptp(low, axis=(1, 2)) > 1e-4 * np.abs(low[:, 0, 0])


def is_single(patches: np.ndarray) -> np.ndarray:
    """(n,): whether a patch is one band, given three times."""
    low = patches[:, :3, 0]
    return (np.abs(low - low[:, :1]).max((1, 2, 3)) <= 1e-6 * np.abs(low[:, 0]).max((1, 2))) & ~has_infrared(patches)


def _mean_magnitude(values: np.ndarray) -> np.ndarray:
    return np.abs(values).mean(tuple(range(1, values.ndim)), keepdims=True)


def _standardised(band: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """The subbands (n, 4, rows, columns) of a band without its mean, over its own contrast: free of gain and haze."""
    low = band[:, :1] - band[:, :1].mean((2, 3), keepdims=True)
    return np.concatenate([low, 4 * band[:, 1:]], 1) / (_mean_magnitude(low) + floor)


def network_inputs(patches: np.ndarray) -> np.ndarray:
    """(n, rows, columns, 24): twelve channels relative to the patch's brightness, then twelve to its contrast."""
    colours = patches[:, :3].copy()
    infrared = patches[:, 3]
    single = is_single(patches)
    if single.any():  # heights and decibels have no natural zero: make a photograph of them
        picture = 0.2 * np.arcsinh(_standardised(colours[single, 0], TINY))
        colours[single] = np.concatenate([1 + picture[:, :1], picture[:, 1:] / 4], 1)[:, None]
    grey = colours.mean(1)
    brightness = _mean_magnitude(colours[:, :, 0]).clip(TINY)
    relative = np.stack([grey, colours[:, 0] - grey, colours[:, 2] - grey], 1) / brightness[..., None]
    relative[:, 0, 0] -= 1
    relative *= np.array([[6, 60, 60, 60], [12, 60, 60, 60], [12, 60, 60, 60]], np.float32)[..., None, None]

    floor = 0.004 * _mean_magnitude(grey[:, :1]).clip(TINY)
    tints = colours[:, ::2, 0] - grey[:, :1]
    tints -= tints.mean((2, 3), keepdims=True)
    ratio = (infrared[:, :1] - grey[:, :1]) / (np.abs(infrared[:, :1]) + np.abs(grey[:, :1]) + floor)
    beyond = np.concatenate([_standardised(infrared, floor), 4 * ratio, np.ones_like(ratio)], 1)
    beyond[~has_infrared(patches)] = 0
    channels = [*relative.swapaxes(0, 1), _standardised(grey, floor), tints / (_mean_magnitude(tints) + floor), beyond]
    values = np.concatenate(channels, 1)
    return np.ascontiguousarray((values / np.sqrt(1 + np.abs(values))).transpose(0, 2, 3, 1))


def cover_shares(patches: np.ndarray) -> np.ndarray:
    """(n, MEASURES): the roots of the shares of water and of vegetation. The root makes a small pond count."""
    low = patches[:, :, 0].reshape(len(patches), 4, -1)
    floor = 0.02 * _mean_magnitude(low) + TINY  # the surface reflectance of water can be negative
    red, green, _, infrared = np.log(low.clip(0) + floor).swapaxes(0, 1)
    water = np.array(WATER_BELOW, np.float32)[:, None] - (infrared - green)[:, None]
    plants = (infrared - red)[:, None] - np.array(PLANTS_ABOVE, np.float32)[:, None]
    return np.sqrt((0.5 + 0.5 * np.tanh(np.concatenate([water, plants], 1) / (2 * SOFTNESS))).mean(2))


def band_levels(patches: np.ndarray) -> np.ndarray:
    """(n, MEASURES) angles, for one band: the logarithms of its level, range and roughness, at several wavelengths.

    So dark radar finds dark radar, and steep terrain steep terrain.
    """
    low = patches[:, 0, 0]
    roughness = np.abs(patches[:, 0, 1:]).mean((1, 2, 3))
    spread = np.abs(low - np.median(low, (1, 2), keepdims=True)).mean((1, 2))
    logs = np.log(np.stack([np.abs(low).mean((1, 2)), spread, spread, roughness], 1).clip(TINY))
    return np.concatenate([logs * np.array([1.5, 1.5, 1.0, 1.5], np.float32), 0.5 * logs], 1)


def joined(parts: Sequence[np.ndarray], shares: Sequence[float]) -> np.ndarray:
    """Descriptors of length one, in which each of the `parts` (n, any length) has its share of the squared length."""
    units = (part / np.linalg.norm(part, axis=1, keepdims=True).clip(1e-12) for part in map(np.nan_to_num, parts))
    return np.concatenate([unit * share**0.5 for unit, share in zip(units, shares)], 1)


def descriptors_of(patches: np.ndarray, heads: dict[str, np.ndarray], shares: Sequence[float]) -> np.ndarray:
    """From the outputs of the network's heads. Cover is measured where there is infrared, and else predicted."""
    angles = np.pi * np.where(has_infrared(patches)[:, None], cover_shares(patches), heads["cover"].clip(0, 1))
    single = is_single(patches)
    if single.any():
        angles[single] = band_levels(patches[single])
    cover = np.concatenate([np.cos(angles), np.sin(angles)], 1)
    return joined([np.tanh(heads["kind"]), heads["scene"], heads["place"], cover], shares)
