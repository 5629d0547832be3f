"""The `terrafold` command. It only translates arguments to `api` calls."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from .. import __version__
from . import api
from .parallel import Progress
from .process import prepare_process
from .results import as_json
from .summaries import summary


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def bounds(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _add_region(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("region of interest")
    group.add_argument("--roi", metavar="PATH", help="a vector layer in any CRS, or a mask or weight raster")
    corners = ("XMIN", "YMIN", "XMAX", "YMAX")
    group.add_argument("--roi-extent", type=float, nargs=4, metavar=corners, help="a box in the raster's CRS")
    group.add_argument("--roi-layer", metavar="NAME", help="the layer, if the file has several")
    group.add_argument("--roi-field", metavar="NAME", help="a numeric field of priorities")
    group.add_argument("--roi-buffer", type=float, metavar="METRES", help="grow each feature by this much")
    return group


def _add_compress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="any raster that GDAL reads")
    parser.add_argument("output", metavar="OUT", help="the .tfold file to write")
    group = parser.add_argument_group("target (one of these; by default --ratio 10)")
    group.add_argument("--ratio", type=float, metavar="N", help="raw size of the samples over size of the file")
    group.add_argument("--bits", type=float, metavar="B", help="bits of the file for each sample (pixel × band)")
    group.add_argument("--psnr", type=float, metavar="DB", help="PSNR over the valid samples")
    group.add_argument("--max-error", type=bounds, metavar="E[,E...]", help="a bound for all bands, or for each")
    group.add_argument("--lossless", action="store_true", help="keep every sample exactly")
    group = _add_region(parser)
    group.add_argument("--roi-gain", type=float, metavar="DB", help="gain over uniform coding (the default, 6)")
    group.add_argument("--roi-psnr", type=float, metavar="DB", help="PSNR inside the region")
    group.add_argument("--roi-max-error", type=bounds, metavar="E[,E...]", help="a bound inside the region")
    group.add_argument("--roi-lossless", action="store_true", help="keep every pixel that the region touches")


def _add_decompress(parser: argparse.ArgumentParser) -> None:
    _add_archive(parser)
    parser.add_argument("output", metavar="OUT", help="the GeoTIFF to write")
    parser.add_argument("--window", type=int, nargs=4, metavar=("X", "Y", "W", "H"), help="in full-resolution pixels")
    parser.add_argument("--level", type=int, default=0, metavar="N", help="an overview, 2**N times smaller")
    parser.add_argument("--salvage", action="store_true", help="mask damaged tiles instead of failing")
    parser.add_argument("--region-output", metavar="GPKG", help="also write the region of interest")


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the original raster")
    parser.add_argument("other", metavar="OTHER", help="an archive, or any raster on the same grid")
    parser.add_argument("--error-map", metavar="TIF", help="write each pixel's largest error, with a QGIS style")
    parser.add_argument("--report", metavar="HTML", help="write a report with plots and crops")
    parser.add_argument("--red", type=int, metavar="BAND", help="the red band, for NDVI")
    parser.add_argument("--nir", type=int, metavar="BAND", help="the near-infrared band, for NDVI")
    _add_region(parser)


def _add_archive(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", help="a .tfold file")


COMMANDS = {
    "compress": (_add_compress, "Write a raster as a .tfold archive."),
    "decompress": (_add_decompress, "Write an archive, or part of it, as a GeoTIFF."),
    "info": (_add_archive, "Describe an archive."),
    "verify": (_add_archive, "Decode an archive and check it, without writing it out."),
    "compare": (_add_compare, "Measure an archive or a raster against its source."),
}


def _parser() -> argparse.ArgumentParser:
    # No abbreviations: a new flag would break scripts that rely on one.
    parser = _Parser(prog="terrafold", description="Keeps remote-sensing archives small.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"terrafold {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, text) in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        if name != "info":
            command.add_argument("--threads", type=int, metavar="N", help="by default, every core")
            command.add_argument("--device", default="auto", metavar="D", help="auto, cpu, or a torch device")
    return parser


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    """Drawn only on a terminal."""
    from tqdm import tqdm

    with tqdm(total=1.0, leave=False, disable=None, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:

        def show(share: float, stage: str) -> None:
            bar.set_description(stage, refresh=False)
            bar.update(max(min(share, 1.0) - bar.n, 0))

        yield show


def _fail(message: object, status: int = 1) -> int:
    print(f"terrafold: {message}", file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    keywords = vars(_parser().parse_args(arguments))
    command, as_data = keywords.pop("command"), keywords.pop("json")
    prepare_process()
    try:
        if command == "info":
            result: Any = api.info(**keywords)
        else:
            with _progress_bar() as progress:
                result = getattr(api, command)(progress=progress, **keywords)
    except (KeyboardInterrupt, api.Cancelled):
        return _fail(api.Cancelled(), 130)
    except api.TerrafoldError as error:
        return _fail(error)
    except MemoryError:
        return _fail("Out of memory. Close other programs, or use fewer --threads.")
    for line in [json.dumps(as_json(result), indent=2)] if as_data else summary(result):
        print(line)
    for note in getattr(result, "notes", ()):
        print(f"Note: {note}", file=sys.stderr)
    return _fail(result.problem) if getattr(result, "problem", "") else 0
