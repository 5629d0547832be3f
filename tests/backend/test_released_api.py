"""The first promise: whatever a script used of a release is still there. Never edit the records in tests/released."""

import json
from pathlib import Path

import pytest
from rasters import ROOT

import terrafold
from released.record_api import surface
from terrafold.backend.cli import main

RECORDS = sorted((ROOT / "tests" / "released").glob("*-api.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: Path(path).stem)
def pairs(request):
    """For a part of the surface: each name, with its record and its present state."""
    then, now = json.loads(request.param.read_text()), surface()
    return lambda part: [(name, old, now[part][name]) for name, old in then[part].items()]


def test_functions_keep_their_arguments_and_new_ones_are_optional(pairs):
    for name, old, new in pairs("functions") + pairs("archive"):
        positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional and all(argument in new for argument in old), name
        assert all(argument in old or argument[2] != "required" for argument in new), name


def test_errors_keep_their_bases_and_results_their_fields(pairs):
    for name, old, new in pairs("errors") + pairs("results"):
        assert set(old) <= set(new), name


def test_options_keep_their_defaults(pairs):
    for name, old, new in pairs("options"):
        assert old.items() <= new.items(), name


def test_commands_keep_their_operands_flags_and_choices(pairs):
    for command, old, new in pairs("commands"):
        both = [*zip(old["operands"], new["operands"], strict=True)]
        both += [(facts, new["flags"][flag]) for flag, facts in old["flags"].items()]
        for then, now in both:
            assert {**now, "choices": then["choices"]} == then and set(then["choices"]) <= set(now["choices"]), command
        assert all(flag in old["flags"] or not facts["required"] for flag, facts in new["flags"].items()), command


def test_json_has_the_keys_of_the_results(pairs, source, tmp_path, capsys):
    def printed(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    keys, archive, catalog = {name: old for name, old, _ in pairs("results")}, tmp_path / "a.tfold", tmp_path / "c.gpkg"
    for name, output in (
        ("CompressResult", printed("compress", source, archive)),
        ("ArchiveInfo", printed("info", archive)),
        ("VerifyResult", printed("verify", archive)),
        ("DecompressResult", printed("decompress", archive, tmp_path / "a.tif")),
        ("CompareResult", printed("compare", source, archive)),
        ("IndexResult", printed("index", catalog, archive)),
        ("Hit", printed("search", catalog, "--query", source)[0]),
    ):
        assert set(keys[name]) <= set(output), name


def test_this_version_has_its_record():
    assert f"{terrafold.__version__}-api" in [path.stem for path in RECORDS]
