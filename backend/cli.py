"""The `terrafold` command. It only translates arguments to `api` calls."""

from __future__ import annotations

import json
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from ..definitions.errors import Cancelled, TerrafoldError
from . import api
from .addon import incomplete_environment
from .arguments import build_parser
from .parallel import Progress
from .process import prepare_process, starting_up
from .records import as_json

if TYPE_CHECKING:
    from .view.server import Server


@contextmanager
def _progress_bar(at_work: Callable[[], None]) -> Iterator[Progress]:
    """Drawn only on a terminal. `at_work` is called with each step."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda share, stage: at_work()
        return
    from tqdm import tqdm

    with tqdm(total=1.0, leave=False, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:

        def show(share: float, stage: str) -> None:
            at_work()
            bar.set_description(stage, refresh=False)
            bar.update(max(min(share, 1.0) - bar.n, 0))

        yield show


def _fail(message: object, status: int = 1) -> int:
    print(f"terrafold: {message}", file=sys.stderr)
    return status


def _serve(server: Server, as_data: bool) -> int:
    """The first line is for a script to read. Being stopped is the usual end, and no failure."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with server, suppress(KeyboardInterrupt):
        lines = [f"{source}: /vsicurl/{url}" for source, url in zip(server.sources, server.urls)]
        print(json.dumps({"urls": server.urls, "sources": server.sources}) if as_data else "\n".join(lines), flush=True)
        for note in [*server.notes, "Serving until you press Ctrl+C."]:
            print(f"Note: {note}", file=sys.stderr, flush=True)
        server.wait()
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, or 1 for an error or a problem, or 130 if cancelled. Bad arguments exit with 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    keywords = vars(build_parser().parse_args(arguments))
    command = keywords.pop("command")
    as_data = keywords.pop("json")
    prepare_process()
    function, options = api.COMMANDS[command]
    try:
        with starting_up() as started:
            if options is None:
                result = function(**keywords)
            else:
                with _progress_bar(started) as progress:
                    result = function(progress=progress, **keywords)
    except (KeyboardInterrupt, Cancelled):
        return _fail(Cancelled(), 130)
    except TerrafoldError as error:
        return _fail(error)
    except ImportError as error:
        return _fail(incomplete_environment(error))
    except MemoryError:
        return _fail("Out of memory. Close other programs, or use fewer --threads.")
    if command == "serve":
        return _serve(result, as_data)
    if as_data:
        print(json.dumps(as_json(getattr(result, "hits", result)), indent=2))
    else:
        for line in result.summary():
            print(line)
    for note in getattr(result, "notes", ()):
        print(f"Note: {note}", file=sys.stderr)
    return _fail(result.problem) if getattr(result, "problem", "") else 0
