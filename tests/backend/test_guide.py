"""The guide stays short, and its commands and the README's do what they say."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import shapely
from covers import KINDS, land, middles, write_classes, write_examples
from rasters import PLACED, ROOT, scene, write

from package import write_zip
from qgis_process import QgisProcess
from terrafold.backend import cli

GUIDE = sorted((ROOT / "docs" / "guide").glob("*.md"))
PAGES = [ROOT / "README.md", *GUIDE]
MAX_PAGES = 12
MAX_WORDS = 9000

# These install Terrafold, which `make installs` tests. Every other line has to run.
NOT_RUN = ("make ", "source .venv/bin/activate")
FEW_STEPS = ["--steps", "3", "--threads", "1"]


def blocks(page: Path) -> list[tuple[str, str]]:
    """The language and the text of each block of code. Output is marked as `text`."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    assert {language for language, _ in found} <= {"sh", "python", "csv", "text"}, page.name
    return found


def commands(block: str) -> list[list[str]]:
    return [shlex.split(line, comments=True) for line in block.splitlines() if not line.startswith(NOT_RUN)]


def is_for_qgis(block: str) -> bool:
    return block.startswith("qgis_process")


def assert_equal_files(folder: Path, names: list[str]) -> None:
    """What the reader is to see in the output of sha256sum."""
    first, second = names
    assert (folder / first).read_bytes() == (folder / second).read_bytes()


def assert_serves(arguments: list[str]) -> None:
    with subprocess.Popen([sys.executable, "-m", "terrafold", *arguments], stdout=subprocess.PIPE, text=True) as server:
        try:
            assert "/vsicurl/http://127.0.0.1:" in server.stdout.readline()
        finally:
            server.terminate()


def run(program: str, *arguments: str) -> None:
    if program == "sha256sum":
        assert_equal_files(Path.cwd(), list(arguments))
        return
    assert program == "terrafold"
    if arguments[0] == "serve":
        assert_serves(list(arguments))
    else:
        assert cli.main([*arguments, *(FEW_STEPS if arguments[0] == "train" else [])]) == 0, arguments


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Every file that the pages take for granted."""
    folder = tmp_path_factory.mktemp("guide")
    write(folder / "scene.tif", land())
    write(folder / "stack.tif", scene(bands=4))
    write(folder / "town.tif", scene(height=160, width=192))
    write(folder / "landsat_multiband.tif", scene("uint8", bands=5, height=160, width=400).astype("float32"))

    points = {name: middles(kind, 3) for kind, name in enumerate(KINDS)}
    squares = {name: [point.buffer(100).envelope for point in own] for name, own in points.items()}
    write_examples(folder / "examples.gpkg", points, field="class")
    write_examples(folder / "landsat96_polygons.shp", squares, field="label")
    write_examples(folder / "buildings.gpkg", {"roof": squares["fine"]})
    district = shapely.box(*PLACED["transform"] * (0, 160), *PLACED["transform"] * (192, 0))
    write_examples(folder / "district.gpkg", {"district": [district]})

    write_classes(folder / "patches")
    for name in ("known.csv", "wanted.csv"):
        (folder / name).write_text("class,dense,sparse\nfine,1,0\nmedium,0.5,0.5\nwide,0,1\n")

    for name in ("imagery", "download"):
        (folder / name).mkdir()
    for seed, name in enumerate(("north", "south")):
        write(folder / "imagery" / f"{name}.tif", scene(bands=4, height=192, width=192, seed=seed))
    for number, band in enumerate(scene(), 2):
        write(folder / "download" / f"scene_B{number}.tif", band[None])
    (folder / "download" / "metadata.json").write_text(json.dumps({"cloud_cover": 3}))
    shutil.copytree(folder / "download", folder / "downloads" / "first")
    return folder


def test_the_guide_is_short_enough_to_read():
    assert len(GUIDE) <= MAX_PAGES
    assert sum(len(page.read_text("utf-8").split()) for page in GUIDE) <= MAX_WORDS


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "reader"))
    # The command would tune signals and the garbage collector, but this process is pytest's.
    monkeypatch.setattr(cli, "prepare_process", lambda: None)
    monkeypatch.setattr(cli, "starting_up", lambda: nullcontext(lambda: None))
    names = {}
    for language, block in blocks(page):
        if language == "python":
            exec(block, names)
        elif language == "sh" and not is_for_qgis(block):
            for command in commands(block):
                run(*command)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("qgis_process"), reason="QGIS is not installed")
def test_the_commands_for_qgis_process_run(inputs, tmp_path):
    plugin = write_zip(tmp_path / "plugin.zip")
    distinct = {block for page in PAGES for _, block in blocks(page) if is_for_qgis(block)}
    assert distinct
    for number, block in enumerate(sorted(distinct)):
        home = shutil.copytree(inputs, tmp_path / str(number))
        qgis = QgisProcess(plugin, home, sys.executable)
        for program, *arguments in commands(block):
            if program == "sha256sum":
                assert_equal_files(home, arguments)
            else:
                verb, algorithm, dashes, *values = arguments
                assert (program, verb, dashes) == ("qgis_process", "run", "--")
                qgis.run(algorithm, **dict(value.split("=") for value in values))
