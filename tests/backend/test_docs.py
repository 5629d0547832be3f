"""The manual and the help stay true to the code."""

import dataclasses
import pydoc
import re
import sys

import pytest
from rasters import ROOT

import terrafold
from reference import PAGES
from terrafold.backend.api import COMMANDS
from terrafold.backend.arguments import build_parser

MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = ROOT / "docs" / "reference"


@pytest.mark.parametrize("name", PAGES)
def test_the_references_are_current(name):
    assert (REFERENCE / name).read_text("utf-8") == PAGES[name](), "run make reference"


def result_names(function):
    """Of the class that a function returns, and of the results within that."""
    names = [function.__annotations__["return"].rpartition(".")[2]]
    for name in names:
        result = getattr(terrafold, name, None)
        for field in dataclasses.fields(result) if dataclasses.is_dataclass(result) else ():
            known = vars(sys.modules[result.__module__])
            words = re.findall(r"\w+", str(field.type))
            names += [word for word in words if dataclasses.is_dataclass(known.get(word)) and word not in names]
    return names


def test_help_and_dir_show_every_function_option_and_result():
    everything = pydoc.render_doc(terrafold, renderer=pydoc.plaintext)
    results = {name for function, _ in COMMANDS.values() for name in result_names(function)}
    assert {*COMMANDS, *results} <= set(dir(terrafold))
    assert all(f"{name}(" in everything for name in terrafold.__all__)
    for function, options in COMMANDS.values():
        for field in dataclasses.fields(options) if options else ():
            assert f" {field.name}=" in function.__doc__ and f" {field.name}=" in options.__doc__


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.relative_to(ROOT).as_posix())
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


def test_the_index_links_every_page():
    docs = ROOT / "docs"
    linked = set()
    for index in (docs / "index.md", docs / "specification" / "index.md"):
        linked |= {index.parent / target for target in re.findall(r"\]\(([^)#]*)", index.read_text("utf-8"))}
    assert set(docs.rglob("*.md")) - linked == {docs / "index.md"}


def test_the_code_names_only_pages_that_exist():
    folders = (
        "backend",
        "benchmarks",
        "definitions",
        "plugin",
        "processing_provider",
        "recipes",
        "reference",
        "scripts",
    )
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for name in re.findall(r"\bdocs/[\w/*-]+\.md", path.read_text("utf-8")):
            assert list(ROOT.glob(name)), f"{path.relative_to(ROOT)} names {name}"


def tables(path, heading):
    """Those under a heading, each as {first cell of a row: {title of a column: cell}}."""
    section = re.search(rf"^#+ {re.escape(heading)}.*?(?=^#|\Z)", path.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    found = []
    for block in re.findall(r"(?:^\|.*\n)+", section[0], re.MULTILINE):
        titles, _, *rows = ([cell.strip(" *") for cell in line.split("|")[1:-1]] for line in block.splitlines())
        found.append({row[0]: dict(zip(titles, row)) for row in rows})
    return found


def numbers(text):
    """As they are written, without signs. Those in names and links are left out."""
    text = re.sub(r"JPEG 2000|Sentinel-2|SZ3|AVX-512|L2A|\]\(.*?\)", "", text)
    return re.findall(r"\d+(?:\.\d+)?", text)


def extremes(table, column):
    """The least and the largest saving of any scene."""
    cells = [row[column] for scene, row in table.items() if scene != "Mean"]
    assert all(cell.startswith("−") for cell in cells), "the README says that every scene is smaller"
    savings = sorted((numbers(cell)[0] for cell in cells), key=float)
    return savings[0], savings[-1]


def row_named(table, start):
    ((name, row),) = ((name, row) for name, row in table.items() if name.startswith(start))
    return name, row


def lossy_figures():
    (sizes,) = tables(REFERENCE / "benchmarks.md", "Lossy size")
    against_plain = extremes(sizes, "default against JPEG 2000")
    return [sizes["Mean"]["default"], *extremes(sizes, "default"), *against_plain, sizes["Mean"]["best"]]


def lossless_figures():
    sizes, _ = tables(REFERENCE / "benchmarks.md", "Lossless and bounded size")
    peers = [row["Best peer, in bits a sample"] for scene, row in sizes.items() if scene != "Mean"]
    assert all(peer.endswith("JPEG XL") for peer in peers)
    return [sizes["Mean"]["default"], *extremes(sizes, "default"), sizes["Mean"]["best"]]


def bounded_figures():
    _, sizes = tables(REFERENCE / "benchmarks.md", "Lossless and bounded size")
    bounds = sorted({row["Bound"] for row in sizes.values()} - {""}, key=float)
    return [sizes["Mean"]["default"], *extremes(sizes, "default"), *bounds, sizes["Mean"]["best"]]


def sentinel_figures():
    downloads, full_tile = tables(REFERENCE / "benchmarks.md", "Products")
    name, safe = row_named(downloads, "Sentinel-2")
    _, tile = row_named(full_tile, "lossless")
    prose = " ".join((REFERENCE / "benchmarks.md").read_text("utf-8").split())
    source_megabytes = float(re.search(r"full Sentinel-2 tile:.*? of (\d+) MB", prose)[1])
    share = float(numbers(tile["Archive"])[0]) / source_megabytes
    return [f"{share:.0%}", safe["Lossless"], name, re.search(r"reflectance only at \d+ m", prose)[0]]


def landsat_figures():
    downloads, _ = tables(REFERENCE / "benchmarks.md", "Products")
    bundles = [row for name, row in downloads.items() if name.startswith("Landsat")]
    return [row[column] for column in ("Lossless", "COGs with ZSTD") for row in bundles]


def time_figures():
    lossy, lossless = tables(REFERENCE / "benchmarks.md", "Speed")

    def ratios(row):
        return [numbers(row[column])[1] for column in ("Compress", "Decompress")]

    memory = max(numbers(lossy["default"]["Peak memory (MB)"]), key=float)
    return [*ratios(lossy["default"]), memory, *ratios(lossless["lossless, default"])]


def search_figures():
    models = tables(REFERENCE / "benchmarks-search.md", "Imagery that the models never saw")[0]
    season = "Same place, in one other season"
    return [
        models["`search-2`"]["Water"],
        models["`search-2`, without infrared"]["Water"],
        models["`search-2`"][season],
        models["`search-2`, without matching edges"][season],
    ]


def land_cover_figures():
    networks = tables(REFERENCE / "benchmarks-networks.md", "From archives")[0]
    (examples,) = tables(REFERENCE / "benchmarks-networks.md", "From examples")
    column = "10:1 archives"
    return [networks["Subbands, from the search model"][column], column, numbers(examples["EuroSAT"]["Accuracy"])[0]]


# For each row of the README's table, the cells of the benchmarks that it quotes, in its own order.
CLAIMS = {
    "Lossy size": lossy_figures,
    "Lossless": lossless_figures,
    "With an error bound": bounded_figures,
    "Sentinel-2, lossless": sentinel_figures,
    "Landsat, lossless": landsat_figures,
    "Time": time_figures,
    "Search": search_figures,
    "Land cover": land_cover_figures,
}


def readme_claims():
    (table,) = tables(ROOT / "README.md", "What to expect")
    return {re.sub(r"\[(.*)\].*", r"\1", name): row["Figure and condition"] for name, row in table.items()}


def test_every_claim_of_the_readme_is_tied_to_the_benchmarks():
    assert list(readme_claims()) == list(CLAIMS)


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_claim_has_the_figures_of_its_own_rows(claim):
    assert numbers(readme_claims()[claim]) == numbers(" ".join(CLAIMS[claim]()))
