"""The first promise, for Processing. Never edit the records in tests/released."""

import json

import pytest
from scenes import ROOT

from released.record_processing import surface


@pytest.mark.parametrize(
    "record", sorted((ROOT / "tests" / "released").glob("*-processing.json")), ids=lambda p: p.stem
)
def test_algorithms_keep_their_parameters_outputs_and_the_meaning_of_each_choice(plugin, record):
    now = surface("terrafold")
    for name, old in json.loads(record.read_text()).items():
        new = now[name]
        assert old["outputs"].items() <= new["outputs"].items(), name
        for parameter, facts in new["parameters"].items():
            then = old["parameters"].get(parameter, {**facts, "optional": True})
            assert facts["type"] == then["type"] and facts["optional"] >= then["optional"], (name, parameter)
        assert set(old["parameters"]) <= set(new["parameters"]), name
        for setting, arguments in old["effects"].items():
            assert arguments.items() <= new["effects"][setting].items(), (name, setting)
