"""The arguments of the `terrafold` command. Their names are those of the `api` functions and options."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from .. import __version__
from .options import (
    ACTIVATIONS,
    CODE_LENGTHS,
    COMBINERS,
    CONTEXTS,
    EFFORTS,
    LOSSES,
    RECIPES,
    SIZES,
    SPATIAL_STAGES,
    SPECTRAL_STAGES,
)

CORNERS = ("XMIN", "YMIN", "XMAX", "YMAX")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def bounds(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _add_region(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("region of interest")
    group.add_argument("--roi", metavar="PATH", help="a vector layer in any CRS, a mask or weight raster, or auto")
    group.add_argument("--roi-extent", type=float, nargs=4, metavar=CORNERS, help="a box in the raster's CRS")
    group.add_argument("--roi-layer", metavar="NAME", help="the layer, if the file has several")
    group.add_argument("--roi-field", metavar="NAME", help="a numeric field of priorities")
    group.add_argument("--roi-buffer", type=float, metavar="METRES", help="grow each feature by this much")
    return group


def _add_compress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="any raster that GDAL reads")
    parser.add_argument("output", metavar="OUT", help="the .tfold file to write")
    _add_region_output(parser)
    _add_compress_options(parser)


def _add_region_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--region-output", metavar="GPKG", help="also write the region of interest")


def _add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, which sees the same paths")


def _add_batch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="rasters at any depth")
    parser.add_argument("output", metavar="OUT_FOLDER", help="gets the same tree, of .tfold files")
    parser.add_argument("--overwrite", action="store_true", help="replace archives of other files or options")
    _add_scheduler(parser)
    _add_compress_options(parser)


def _add_compress_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--effort", choices=EFFORTS, default="default", help="of lossy coding: speed against size")
    parser.add_argument("--model", metavar="FILE", help="a codec or steps from train, which the archive then holds")
    parser.add_argument("--link-model", action="store_true", help="do not hold it: decoding then needs that file")
    parser.add_argument("--catalog", metavar="GPKG", help="also add the archive to this catalog")
    group = parser.add_argument_group("target (one of these; by default --ratio 10)")
    group.add_argument("--ratio", type=float, metavar="N", help="raw size of the samples over size of the file")
    group.add_argument("--bits", type=float, metavar="B", help="bits of the file for each sample (pixel × band)")
    group.add_argument("--psnr", type=float, metavar="DB", help="PSNR over the valid samples")
    group.add_argument("--max-error", type=bounds, metavar="E[,E...]", help="a bound for all bands, or for each")
    group.add_argument("--lossless", action="store_true", help="keep every sample exactly")
    group = _add_region(parser)
    group.add_argument("--roi-model", metavar="FILE", help="with --roi auto: the saliency model that predicts it")
    group.add_argument("--roi-gain", type=float, metavar="DB", help="over uniform coding (default 6; less for auto)")
    group.add_argument("--roi-psnr", type=float, metavar="DB", help="PSNR inside the region")
    group.add_argument("--roi-max-error", type=bounds, metavar="E[,E...]", help="a bound inside the region")
    group.add_argument("--roi-lossless", action="store_true", help="keep every pixel that the region touches")


def _add_linked_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", metavar="FILE", help="the model that the archive links to, if it lies elsewhere")


def _add_verify(parser: argparse.ArgumentParser) -> None:
    _add_archive(parser)
    _add_linked_model(parser)


def _add_decompress(parser: argparse.ArgumentParser) -> None:
    _add_verify(parser)
    parser.add_argument("output", metavar="OUT", help="the GeoTIFF to write")
    parser.add_argument("--window", type=int, nargs=4, metavar=("X", "Y", "W", "H"), help="in full-resolution pixels")
    parser.add_argument("--level", type=int, default=0, metavar="N", help="an overview, 2**N times smaller")
    parser.add_argument("--salvage", action="store_true", help="mask damaged tiles instead of failing")
    parser.add_argument("--enhance", action="store_true", help="invent plausible texture; for viewing only")
    parser.add_argument("--enhancer", metavar="FILE", help="a model from train enhancer, instead of the bundled one")
    _add_region_output(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the original raster")
    parser.add_argument("other", metavar="OTHER", help="an archive, or any raster on the same grid")
    parser.add_argument("--error-map", metavar="TIF", help="write each pixel's largest error, with a QGIS style")
    parser.add_argument("--report", metavar="HTML", help="write a report with plots and crops")
    parser.add_argument("--red", type=int, metavar="BAND", help="the red band, for NDVI")
    parser.add_argument("--nir", type=int, metavar="BAND", help="the near-infrared band, for NDVI")
    _add_linked_model(parser)
    _add_region(parser)


def _add_archive(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", help="a .tfold file")


def band_numbers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def example(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _add_model(parser: argparse.ArgumentParser, model_help: str) -> None:
    parser.add_argument("--model", metavar="FILE", help=model_help)
    parser.add_argument("--bands", type=band_numbers, metavar="R,G,B", help="the bands to use, counted from 1")


def _add_patches(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--patch", type=int, metavar="PIXELS", help="the side of a patch, 32 to 512 (default 64)")
    parser.add_argument("--bits", type=int, choices=CODE_LENGTHS, help="the length of a code (default 64)")


def _add_index(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catalog", metavar="CATALOG", help="a GeoPackage to make or update")
    parser.add_argument("paths", metavar="PATH", nargs="+", help="rasters, archives, or folders of them")
    _add_model(parser, "a hashing model, instead of the bundled one")
    _add_patches(parser)
    _add_scheduler(parser)


def _add_search(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catalog", metavar="CATALOG")
    parser.add_argument("--query", metavar="RASTER", help="an image; without it, places are looked up in the catalog")
    parser.add_argument("--window", type=int, nargs=4, metavar=("X", "Y", "W", "H"), help="pixels of the query")
    parser.add_argument("--point", type=float, nargs=2, metavar=("X", "Y"))
    parser.add_argument("--extent", type=float, nargs=4, metavar=CORNERS)
    parser.add_argument("--features", metavar="PATH", help="a vector layer of examples")
    parser.add_argument("--crs", help="of coordinates; by default the query's, else longitude and latitude")
    for flag, kind in (("--like", "further examples"), ("--unlike", "counter-examples")):
        text = f"{kind}: images, vector layers, or patch numbers of earlier hits"
        parser.add_argument(flag, type=example, nargs="+", action="extend", default=[], metavar="EXAMPLE", help=text)
    parser.add_argument("--within", metavar="PATH", help="polygons to search in")
    parser.add_argument("--within-extent", type=float, nargs=4, metavar=CORNERS)
    parser.add_argument("-k", type=int, default=10, metavar="N", help="the number of hits (default 10)")
    parser.add_argument("--codes-only", action="store_true", help="rank by Hamming distance alone")
    parser.add_argument("--output", metavar="GPKG", help="write the hits as a styled layer")
    parser.add_argument("--chips", metavar="FOLDER", help="write the hits as GeoTIFFs")
    _add_model(parser, "only checked against the catalog's own")


def _add_classify(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="INPUT", help="an archive or a raster")
    parser.add_argument("output", metavar="OUT", help="a .gpkg of patches, or a .tif with a pixel for each")
    _add_model(parser, "a model with classes; with --examples, one whose features are used")
    parser.add_argument("--examples", metavar="PATH", help="points or polygons, a few for each class")
    parser.add_argument("--field", metavar="NAME", help="the field that holds their class")
    parser.add_argument("--layer", metavar="NAME", help="their layer, if the file has several")
    parser.add_argument("--attributes", metavar="TABLE", help="classes described by attributes, for a zero-shot model")
    parser.add_argument("--patch", type=int, metavar="PIXELS", help="by default the model's, or to suit the examples")
    parser.add_argument("--raster-output", metavar="TIF", help="also write the result as a raster")


def _add_train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", choices=RECIPES)
    parser.add_argument("data", metavar="DATA", nargs="+", help="rasters and folders; also a label table or polygons")
    parser.add_argument("--output", metavar="FILE", required=True, help="the .safetensors model to write")
    parser.add_argument("--minutes", type=float, default=10, metavar="M", help="the time to train for (default 10)")
    parser.add_argument("--steps", type=int, metavar="N", help="stop after this many steps, if that comes first")
    parser.add_argument("--validation", type=float, default=0.1, metavar="SHARE", help="held back (default 0.1)")
    parser.add_argument("--labels", metavar="PATH", help="a CSV or TSV table, or polygons; for saliency, masks")
    parser.add_argument("--field", metavar="NAME", help="the field that holds the polygons' class")
    parser.add_argument("--no-labels", action="store_true", help="do not take folders for classes")
    parser.add_argument("--from-scratch", action="store_true", help="do not start from the bundled model")
    parser.add_argument("--activation", choices=ACTIVATIONS, default=ACTIVATIONS[0], help="of the hash layer")
    parser.add_argument("--combiner", choices=COMBINERS, default=COMBINERS[0], help="of losses; mgda for hyperprior")
    _add_model(parser, "a model to start from; for joint-hashing, the codec; for saliency, the guide")
    _add_patches(parser)
    group = parser.add_argument_group("for some recipes")
    for name, choices, text in (
        ("size", SIZES, "small learns on a CPU"),
        ("loss", LOSSES, "the measure of distortion"),
        ("context", CONTEXTS, "of the hyperprior: Xiang's masked 5 × 5, or ELIC's"),
        ("spectral", SPECTRAL_STAGES, "the spectral stage of combined"),
        ("spatial", SPATIAL_STAGES, "the spatial stage of combined"),
    ):
        group.add_argument(f"--{name}", choices=choices, default=choices[0], help=f"{text} (default {choices[0]})")
    group.add_argument("--rate", type=float, metavar="BITS", help="the bits a sample to train for")
    group.add_argument("--lambda", type=float, dest="trade_off", metavar="L", help="or the weight of the distortion")
    group.add_argument("--components", type=int, metavar="N", help="the bands of combined's latent image")
    group.add_argument("--frozen", action="store_true", help="keep the spectral stage as pre-training left it")
    group.add_argument("--attributes", metavar="TABLE", help="zero-shot: a row of attributes for each class")
    group.add_argument("--mcr", type=float, metavar="WEIGHT", help="few-shot, zero-shot: of the MCR² loss; 0 for none")
    group.add_argument("--groups", type=int, default=1, metavar="N", help="task-codec: coding profiles (default 1)")
    group.add_argument("--decoder", action="store_true", help="task-codec: keep a rough picture too")
    group.add_argument("--vgg", metavar="FILE", help="enhancer: VGG weights as safetensors, for the perceptual loss")
    group.add_argument("--no-codebook", action="store_true", help="enhancer: train it without codebook priors")


COMMANDS = {
    "compress": (_add_compress, "Write a raster as a .tfold archive."),
    "batch": (_add_batch, "Compress every raster of a folder. Run it again to go on after an interruption."),
    "decompress": (_add_decompress, "Write an archive, or part of it, as a GeoTIFF."),
    "info": (_add_archive, "Describe an archive."),
    "verify": (_add_verify, "Decode an archive and check it, without writing it out."),
    "compare": (_add_compare, "Measure an archive or a raster against its source."),
    "index": (_add_index, "Add rasters or archives to a catalog for similarity search."),
    "search": (_add_search, "Find the places in a catalog that are most like a query."),
    "classify": (_add_classify, "Map land cover by patch, from a model, examples or attributes."),
    "train": (_add_train, "Train a model on your own imagery."),
    "doctor": (lambda parser: None, "Check this installation, and give a remedy for each fault."),
}
QUICK_COMMANDS = ("info", "doctor")  # they have no progress, threads or device


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: a new flag would break scripts that rely on one.
    parser = _Parser(prog="terrafold", description="Keeps remote-sensing archives small.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"terrafold {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, text) in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        if name not in QUICK_COMMANDS:
            command.add_argument("--threads", type=int, metavar="N", help="by default, every core")
            command.add_argument("--device", default="auto", metavar="D", help="auto, cpu, or a torch device")
            command.add_argument("--model-folder", metavar="FOLDER", help="where archives' linked models are")
    return parser
