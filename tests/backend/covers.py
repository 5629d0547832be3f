"""A scene of three kinds of land in squares of 32 pixels, and examples of them."""

import numpy as np
import pyogrio
import shapely
from rasters import PLACED, scene, write

KINDS = {"fine": 2.2, "medium": 1.0, "wide": 0.3}
NAMES = np.array(list(KINDS))
LAYOUT = np.random.default_rng(0).permutation(np.arange(30) % 3).reshape(5, 6)


def stripes(angle, seed, bands=5, side=32):
    """Classes that differ in the width of their stripes."""
    rng = np.random.default_rng(seed)
    wave = np.sin(np.arange(side) * angle + rng.uniform(0, 6)) * np.ones((side, 1))
    return (2000 + 300 * (wave - wave.mean()) + rng.normal(0, 200, (bands, side, side))).astype("uint16")


def write_classes(folder):
    for name, angle in KINDS.items():
        (folder / name).mkdir(parents=True)
        for seed in range(16):
            write(folder / name / f"{name}{seed}.tif", stripes(angle, seed), crs=None, transform=None)
    return folder


def land():
    seeds = iter(range(100, 200))
    return np.block([[stripes(KINDS[NAMES[kind]], next(seeds)) for kind in row] for row in LAYOUT])


def middles(kind, count):
    """Of the first squares of a kind, on the map."""
    return [shapely.Point(PLACED["transform"] * (32 * x + 16, 32 * y + 16)) for y, x in np.argwhere(kind == LAYOUT)][
        :count
    ]


def write_examples(path, shapes_by_class, crs=PLACED["crs"], field="cover"):
    shapes = [shape for own in shapes_by_class.values() for shape in own]
    names = np.array([name for name, own in shapes_by_class.items() for _ in own], object)
    pyogrio.raw.write(str(path), shapely.to_wkb(shapes), [names], [field], geometry_type="Unknown", crs=crs)
    return path


def columns(path):
    facts, _, shapes, values = pyogrio.raw.read(path)
    return {"shape": shapely.from_wkb(shapes), **dict(zip(facts["fields"], values))}


def agreement(path):
    """The share of a layer's patches that have the class of the square under them."""
    layer = columns(path)
    return np.mean(layer["class"] == NAMES[LAYOUT[layer["y"] // 32, layer["x"] // 32]])


def town(seed, side=192):
    """Bright roofs on a landscape, and where they are."""
    image, roofs = scene(height=side, width=side, seed=seed), np.zeros((side, side), bool)
    for y, x in np.random.default_rng(seed).integers(side - 24, size=(6, 2)):
        roofs[y : y + 24, x : x + 24] = True
    image[0, roofs] += 9000
    return image, roofs
