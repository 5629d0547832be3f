"""The backend as a child process of QGIS: one request at a time, as JSON lines on its standard streams.

    in:   {"id", "method", "arguments"}   or   {"cancel": id}
    out:  {"id", "progress", "stage"} …   then {"id", "result", "summary"} or {"id", "error", "kind"}

It ends when its input closes, so it never outlives QGIS.
"""

from __future__ import annotations

import json
import os
import queue
import sys
import threading
import time
import traceback
from typing import Any, TextIO

from ..definitions.errors import Cancelled, TerrafoldError
from . import api
from .addon import incomplete_environment
from .parallel import Progress
from .process import prepare_process
from .records import as_json

GRACE = 2.0  # seconds that a job gets to clean up once QGIS has gone


def _call(method: str, arguments: dict[str, Any], progress: Progress) -> Any:
    if method not in api.COMMANDS:
        return api.for_screen(method, progress, **arguments)
    function, options = api.COMMANDS[method]
    return function(**arguments) if options is None else function(progress=progress, **arguments)


class Worker:
    """One thread runs `listen` and another `serve`, so that a job can be cancelled while it runs."""

    def __init__(self, replies: TextIO) -> None:
        self._replies = replies
        self._cancelled = -1
        self._orphaned = False
        self._requests: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()

    def listen(self, descriptor: int) -> None:
        """Queue requests and note cancellations. When the input closes, end the process after GRACE seconds."""
        with open(descriptor, encoding="utf-8") as lines:
            for message in map(json.loads, lines):
                if "cancel" in message:
                    self._cancelled = message["cancel"]
                else:
                    self._requests.put(message)
        self._orphaned = True
        self._requests.put(None)
        time.sleep(GRACE)
        os._exit(1)

    def _send(self, **message: Any) -> None:
        print(json.dumps(message), file=self._replies, flush=True)

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        def progress(share: float, stage: str) -> None:
            if self._orphaned or self._cancelled == request["id"]:
                raise Cancelled
            self._send(id=request["id"], progress=share, stage=stage)

        try:
            result = _call(request["method"], request["arguments"], progress)
            return {"result": as_json(result), "summary": result.summary() if hasattr(result, "summary") else []}
        except TerrafoldError as error:
            return {"error": str(error), "kind": type(error).__name__}
        except MemoryError:
            return {"error": "Out of memory. Close other programs, or use fewer threads.", "kind": "MemoryError"}
        except ImportError as error:
            return {"error": incomplete_environment(error), "kind": "ImportError"}
        except Exception:
            return {"error": f"A fault in Terrafold. Please report it:\n{traceback.format_exc()}", "kind": "Fault"}

    def serve(self) -> None:
        """Answer the requests in turn, until the input closes."""
        while (request := self._requests.get()) is not None:
            self._send(id=request["id"], **self._answer(request))


def main() -> None:
    """Take over the standard streams, and answer on them until QGIS closes its end."""
    prepare_process()
    # The pipes move to descriptors of their own, so that whatever a library prints or reads cannot disturb them.
    requests = os.dup(0)
    worker = Worker(os.fdopen(os.dup(1), "w", encoding="utf-8"))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    threading.Thread(target=worker.listen, args=(requests,), daemon=True).start()
    worker.serve()
