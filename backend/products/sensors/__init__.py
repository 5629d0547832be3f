"""What is known of each sensor's products. Another is a file here, and an entry in SENSORS."""

from __future__ import annotations

import re
from collections.abc import Sequence

from . import landsat, sentinel2
from .sensor import Layer, Sensor

SENSORS = (sentinel2.SENSOR, landsat.SENSOR)
OTHER = Sensor(
    name="",
    marker="(?!)",
    layers=(
        Layer(
            r"(?i)(?P<band>(.*[^a-z])?(b?qa|qc|scl|msk|f?mask|udm|(cld|snw)prb|prob(ability)?)([^a-z].*)?)",
            "{band}",
            True,
        ),
        Layer("(?P<band>.*)", "bands"),
    ),
)


def sensor_of(paths: Sequence[str]) -> Sensor:
    """From the paths within a product."""
    return next((sensor for sensor in SENSORS if any(re.fullmatch(sensor.marker, path) for path in paths)), OTHER)
