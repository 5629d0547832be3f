"""Prints the public surface of the installed Terrafold as JSON. Each release keeps its own in this folder."""

import argparse
import dataclasses
import inspect
import json

import terrafold
from terrafold.backend.archive.reader import Archive
from terrafold.backend.arguments import build_parser


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in parameters]


def arguments(parser):
    """The operands in their order, and the flags by name."""
    actions = [action for action in parser._actions if action.dest != "help"]

    def facts(action):
        return {"option": action.dest, "words": action.nargs, "choices": list(action.choices or ())}

    return {
        "operands": [facts(action) for action in actions if not action.option_strings],
        "flags": {flag: {**facts(a), "required": a.required} for a in actions for flag in a.option_strings},
    }


def surface():
    public = {name: getattr(terrafold, name) for name in terrafold.__all__}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    (commands,) = (a.choices for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        "functions": {name: signature(value) for name, value in public.items() if inspect.isfunction(value)},
        "archive": {name: signature(getattr(Archive, name)) for name in ("read", "close", "__enter__")},
        "errors": {n: [base.__name__ for base in c.__mro__] for n, c in classes.items() if issubclass(c, Exception)},
        "options": {
            name: {field.name: repr(field.default) for field in dataclasses.fields(value)}
            for name, value in classes.items()
            if name.endswith("Options")
        },
        "results": {  # their fields are also the keys of --json
            name: [field.name for field in dataclasses.fields(value)]
            for name, value in ((name, getattr(terrafold, name)) for name in terrafold.__all__)
            if dataclasses.is_dataclass(value) and not name.endswith("Options")
        },
        "commands": {name: arguments(parser) for name, parser in commands.items()},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
