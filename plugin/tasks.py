"""Runs the backend and Processing algorithms in the background, and reports back on the main thread."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProject,
    QgsTask,
)
from qgis.PyQt.QtCore import QTimer, pyqtSignal

from ..processing_provider import settings
from ..processing_provider.client import BackendError
from ..processing_provider.compat import QUIET_TASK, add_to_history

Call = Callable[[str, dict[str, Any]], dict[str, Any]]  # a backend method and its arguments, to its reply
_running: set[Any] = set()  # the task manager does not keep the Python half of a task


def _start(task: Any) -> None:
    _running.add(task)
    for ended in (task.taskCompleted, task.taskTerminated):
        ended.connect(lambda: _running.discard(task))
    QgsApplication.taskManager().addTask(task)


def cancel(task: Any) -> None:
    """Safe on a task that has ended."""
    if task in _running:
        task.cancel()


def cancel_all() -> None:
    """Cancels every task that the plugin has started, without waiting for them to end."""
    for task in list(_running):
        cancel(task)


class BackendTask(QgsTask):
    """Starts at once. `work` runs in the background; `done` or `failed` follows unless the task was cancelled."""

    def __init__(
        self,
        title: str,
        work: Callable[[Call], Any],
        done: Callable[[Any], None],
        failed: Callable[[BackendError], None],
    ) -> None:
        super().__init__(title, QUIET_TASK)
        self._work = work
        self._done = done
        self._failed = failed
        self._outcome: Any = None
        _start(self)

    def _call(self, method: str, arguments: dict[str, Any]) -> dict[str, Any]:
        return settings.call(method, arguments, lambda share, stage: self.setProgress(100 * share), self.isCanceled)

    def run(self) -> bool:
        """On a worker thread. A BackendError is kept for `finished`, so QGIS sees no failed task."""
        try:
            self._outcome = self._work(self._call)
        except BackendError as error:
            self._outcome = error
        return True

    def finished(self, result: bool) -> None:
        """On the main thread: passes the outcome to `done` or `failed`."""
        if not result or self.isCanceled():
            return
        if isinstance(self._outcome, BackendError):
            self._failed(self._outcome)
        else:
            self._done(self._outcome)


class Feedback(QgsProcessingFeedback):
    """Keeps what an algorithm says, and passes it to the main thread line by line."""

    said = pyqtSignal(str)
    staged = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []
        self.warnings: list[str] = []
        self.errors: list[str] = []

    def pushInfo(self, text: str) -> None:
        """Keeps it in `lines`, and emits `said`."""
        self.lines.append(text)
        self.said.emit(text)

    def pushConsoleInfo(self, text: str) -> None:
        """Emits `said`. The output of other programs is not kept."""
        self.said.emit(text)

    def pushWarning(self, text: str) -> None:
        """Keeps it in `warnings`, and emits `said`."""
        self.warnings.append(text)
        self.said.emit(text)

    def reportError(self, text: str, fatalError: bool = False) -> None:
        """Keeps it in `errors`, fatal or not, and emits `said`."""
        self.errors.append(text)
        self.said.emit(text)

    def setProgressText(self, text: str) -> None:
        """Emits `staged` with the name of the stage that begins."""
        self.staged.emit(text)


def run_algorithm(
    name: str, parameters: dict[str, Any], feedback: Feedback, ended: Callable[[dict[str, Any] | None], None]
) -> Any:
    """Start one of Terrafold's algorithms as a task. `ended` gets its results, or None."""
    algorithm = QgsApplication.processingRegistry().algorithmById(f"terrafold:{name}")
    context = QgsProcessingContext()
    context.setProject(QgsProject.instance())
    add_to_history(algorithm, algorithm.preprocessParameters(parameters), context)
    task = QgsProcessingAlgRunnerTask(algorithm, parameters, context, feedback)
    task.kept = context, feedback
    # A moment later, or QGIS's own "Task complete" would cover what `ended` says.
    task.executed.connect(lambda ok, results: QTimer.singleShot(50, lambda: ended(results if ok else None)))
    _start(task)
    return task
