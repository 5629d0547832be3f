"""The rules of plugins.qgis.org, and spellings that Qt 6 no longer has."""

import ast
import configparser
import re
import zipfile

from rasters import ROOT

import terrafold
from package import write_zip

QGIS_SIDE = [path for folder in ("plugin", "processing_provider") for path in (ROOT / folder).glob("*.py")]


def test_the_zip_is_small_whole_and_free_of_binaries(tmp_path):
    with zipfile.ZipFile(write_zip(tmp_path / "plugin.zip")) as archive:
        names, metadata = archive.namelist(), configparser.ConfigParser()
        metadata.read_string(archive.read("terrafold/metadata.txt").decode())
    assert (tmp_path / "plugin.zip").stat().st_size < 25e6 and "terrafold/LICENSE" in names
    assert not [name for name in names if re.search(r"__pycache__|/\.|\.(so|dll|pyd|pyc|exe|pt|pkl)$", name)]
    assert {name.split("/")[0] for name in names} == {"terrafold"}
    assert metadata["general"]["version"] == terrafold.__version__
    required = ("name", "qgisMinimumVersion", "description", "about", "author", "email", "repository")
    assert all(metadata["general"][key] for key in required)


def test_the_wheel_lists_every_package():
    listed = set(re.findall(r'"terrafold\.(backend[\w.]*)"', (ROOT / "pyproject.toml").read_text()))
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "backend").rglob("__init__.py")}
    assert listed == found


def test_qt_is_spelled_as_qt6_needs():
    """An enum's member is reached through the enum: Qt.Key.Key_Escape, not Qt.Key_Escape."""
    for path in QGIS_SIDE:
        text = path.read_text("utf-8")
        assert not re.search(r"PyQt5|\.exec_\(|QRegExp\b|QVariant\.|QDesktopWidget", text), path
        nodes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)]
        for node in set(nodes) - {node.value for node in nodes}:
            unscoped = re.fullmatch(r"(Qt|Q[A-Z]\w+|Qgis|Qgs\w+)\.[A-Z][a-z]\w*", ast.unparse(node))
            allowed = path.name == "compat.py" or node.attr in ("DataType", "Class", "Uri", "ProviderOptions")
            assert allowed or not unscoped, f"{path.name}: {ast.unparse(node)}"
