"""Writes dist/terrafold-<version>.zip, the plugin as QGIS installs it."""

from __future__ import annotations

import configparser
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FILES = ("__init__.py", "__main__.py", "preamble.py", "metadata.txt", "LICENSE", "README.md")
FOLDERS = ("backend", "definitions", "installation", "plugin", "processing_provider", "reference", "resources", "docs")
SUFFIXES = {".py", ".svg", ".safetensors", ".model3", ".qml", ".md", ".png", ".jpg"}


def zip_path() -> Path:
    """In dist/, with the version of metadata.txt."""
    metadata = configparser.ConfigParser()
    metadata.read(ROOT / "metadata.txt", encoding="utf-8")
    return ROOT / "dist" / f"terrafold-{metadata['general']['version']}.zip"


def write_zip(target: Path) -> Path:
    """Packs FILES, the requirements, and what has one of SUFFIXES in FOLDERS, under terrafold/. Returns `target`."""
    paths = [ROOT / name for name in FILES] + sorted(ROOT.glob("requirements*.txt"))
    for folder in FOLDERS:
        paths += sorted(path for path in (ROOT / folder).rglob("*") if path.suffix in SUFFIXES)
    target.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in paths:
            archive.write(path, f"terrafold/{path.relative_to(ROOT).as_posix()}")
    return target


if __name__ == "__main__":
    print(write_zip(zip_path()).relative_to(ROOT))
