"""The arguments of the `terrafold` command, derived from the `api` functions and their options."""

from __future__ import annotations

import argparse
import inspect
import re
from typing import Any, NoReturn

from .. import __version__
from ..definitions.fields import Option, options_of
from ..definitions.options import TARGETS, RunOptions
from ..definitions.registry import RECIPES
from .api import COMMANDS

TARGET, SETTINGS, REGION, RUNNING = "target (at most one)", "settings", "region of interest", "running"
FLAGS = {"k": "-k", "trade_off": "--lambda"}  # the others are the option's name, with hyphens
API_ONLY = {"compress": ("style",), "batch": ("style", "region_output")}
OPERANDS: dict[tuple[str, str], dict[str, Any]] = {  # those that are not one word, in their place
    ("index", "paths"): {"nargs": "+"},
    ("serve", "paths"): {"nargs": "+"},
    ("train", "recipe"): {"choices": list(RECIPES), "metavar": None},
    ("train", "data"): {"nargs": "+"},
    ("train", "output"): {"flag": "--output", "required": True, "metavar": "FILE"},
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # argparse would take -3.4e38 for a flag

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def _add_option(group: Any, command: str, name: str, option: Option) -> None:
    text = f"{option.label}. {option.help}"
    settings = dict[str, Any](action="store_true")
    if option.kind != "flag":
        settings = {"type": option.parse, "metavar": option.metavar or None, "choices": option.choices}
        if option.default not in (None, ()):
            text += f" Default: {option.default}."
    if isinstance(option.metavar, tuple):
        settings["nargs"] = len(option.metavar)
    elif option.kind == "example_list":
        settings.update(nargs="+", action="extend")
    if command == "train" and (takers := [r.name for r in RECIPES.values() if name in r.options.split()]):
        text += f" For {', '.join(takers)}."
    flag = FLAGS.get(name, "--" + name.replace("_", "-"))
    group.add_argument(flag, dest=name, default=argparse.SUPPRESS, help=text, **settings)


def _heading(command: str, name: str) -> str:
    if name in TARGETS and command in ("compress", "batch"):
        return TARGET
    if name.startswith(("roi", "region")):
        return REGION
    return RUNNING if name != "model" and name in options_of(RunOptions) else SETTINGS


def build_parser() -> argparse.ArgumentParser:
    """A subcommand for each of `api.COMMANDS`. Options that are not given stay out of the namespace."""
    # No abbreviations: a new flag would break scripts that rely on one.
    parser = _Parser(prog="terrafold", description="Keeps remote-sensing archives small.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"terrafold {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command, (function, options) in COMMANDS.items():
        summary, _, rest = inspect.cleandoc(function.__doc__ or "").partition("\n")
        own = subparsers.add_parser(command, help=summary, description=summary, allow_abbrev=False)
        texts = dict(re.findall(r"^    (\w+): (.*)", rest, re.MULTILINE))  # under the docstring's "Arguments:"
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.default is parameter.empty and name != "keywords":
                settings = {"help": texts.get(name), "metavar": name.upper(), **OPERANDS.get((command, name), {})}
                own.add_argument(settings.pop("flag", name), **settings)
        own.add_argument("--json", action="store_true", help="Print the result as JSON.")
        groups = {heading: own.add_argument_group(heading) for heading in (TARGET, SETTINGS, REGION, RUNNING)}
        for name, option in options_of(options).items() if options else ():
            if name not in API_ONLY.get(command, ()):
                _add_option(groups[_heading(command, name)], command, name, option)
    return parser
