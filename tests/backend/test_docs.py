"""The manual and the help stay true to the code."""

import dataclasses
import pydoc
import re

import pytest
from rasters import ROOT

import terrafold
from reference import PAGES
from terrafold.backend.api import COMMANDS
from terrafold.backend.arguments import build_parser

MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", PAGES)
def test_the_references_are_current(name):
    assert (ROOT / "docs" / name).read_text("utf-8") == PAGES[name](), "run make reference"


def test_help_and_dir_show_every_function_option_and_result():
    everything = pydoc.render_doc(terrafold, renderer=pydoc.plaintext)
    classes = {name for name, value in vars(results).items() if dataclasses.is_dataclass(value)} - {
        "Picture",
        "Preview",
    }
    assert {*COMMANDS, *classes} <= set(dir(terrafold))
    assert all(f"{name}(" in everything for name in terrafold.__all__)
    for function, options in COMMANDS.values():
        for field in dataclasses.fields(options) if options else ():
            assert f" {field.name}=" in function.__doc__ and f" {field.name}=" in options.__doc__


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        other = page.parent / target if target else page
        assert other.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", other.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (target, anchor)
    for line in re.findall(r"^terrafold ([^#\n]*)", text, re.MULTILINE):
        build_parser().parse_args(line.split())


def test_every_figure_of_the_readme_is_in_the_benchmarks():
    readme = (ROOT / "README.md").read_text("utf-8")
    figures = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("benchmarks*.md"))
    claims = readme.partition("## What to expect")[2].partition("\n## ")[0]
    numbers = re.findall(r"\d+\.\d+", claims)
    assert len(numbers) > 10 and [number for number in numbers if number not in figures] == []
