"""What the plugin says in the message bar."""

from __future__ import annotations

from collections.abc import Callable
from html import escape
from typing import Any

from qgis.core import Qgis
from qgis.PyQt.QtCore import QObject
from qgis.PyQt.QtWidgets import QPushButton

from ..processing_provider import settings
from ..processing_provider.client import BackendError
from ..processing_provider.settings import tr
from .setup_dialog import SetupDialog
from .tasks import Feedback


class Messages(QObject):
    """Also owns the set-up dialog, since a missing backend leads there. `after_setup` follows each installation."""

    def __init__(self, iface: Any) -> None:
        super().__init__()
        self.after_setup: Callable[[], None] = lambda: None
        self._iface = iface
        self.setup_dialog: SetupDialog | None = None
        self._upgrade_offered = False

    def say(
        self, text: str, level: Any = Qgis.MessageLevel.Success, button: tuple[str, Callable[[], Any]] | None = None
    ) -> None:
        """Good news fades; warnings and errors stay until they are closed."""
        bar = self._iface.messageBar()
        item = bar.createMessage("Terrafold", escape(text, quote=False))
        if button:
            title, action = button
            push = QPushButton(title)
            push.clicked.connect(lambda: action())
            item.layout().addWidget(push)
        seconds = 20 if level in (Qgis.MessageLevel.Success, Qgis.MessageLevel.Info) else 0
        bar.pushWidget(item, level, seconds)

    def fail(self, error: BackendError | str) -> None:
        """A backend that is missing or broken leads to set-up."""
        self.say(str(error), Qgis.MessageLevel.Critical)
        if settings.remedy() in str(error):
            self.show_setup()

    def _say_once(self, text: str, level: Any) -> None:
        """For what may come again with every layer or every drawing."""
        if all(item.text() != escape(text, quote=False) for item in self._iface.messageBar().items()):
            self.say(text, level, (tr("Set up…"), self.show_setup) if "Set up" in text else None)

    def warn(self, text: str) -> None:
        """Shows a warning, unless the same text is in the bar already."""
        self._say_once(text, Qgis.MessageLevel.Warning)

    def alarm(self, text: str) -> None:
        """Shows an error, unless the same text is in the bar already."""
        self._say_once(text, Qgis.MessageLevel.Critical)

    def report(self, feedback: Feedback, ok: bool, button: tuple[str, Callable[[], Any]] | None = None) -> None:
        """Says how an algorithm ended. `button`, a title and an action, is offered only after a success."""
        if ok:
            level = Qgis.MessageLevel.Warning if feedback.warnings else Qgis.MessageLevel.Success
            headlines = [line for line in feedback.lines if not line.startswith(" ")]  # the others are by band
            sentences = [line if line.endswith((".", ":")) else f"{line}." for line in headlines]
            self.say(" ".join(sentences + feedback.warnings), level, button)
        elif feedback.isCanceled():
            self.say(feedback.errors[0] if feedback.errors else tr("Cancelled."), Qgis.MessageLevel.Info)
        else:
            self.fail(" ".join(feedback.errors))

    def _setup_ended(self, outcome: str, ok: bool) -> None:
        if ok:
            self.say(outcome)
        else:
            self.say(outcome, Qgis.MessageLevel.Warning, (tr("Set up…"), self.show_setup))

    def show_setup(self) -> None:
        """Brings the one set-up dialog to the front."""
        self.setup_dialog = self.setup_dialog or SetupDialog(
            self._iface.mainWindow(), self._setup_ended, self.after_setup
        )
        self.setup_dialog.show()
        self.setup_dialog.raise_()

    def backend_is_ready(self) -> bool:
        """If it is not, set-up is shown."""
        if settings.interpreter() is None:
            self.show_setup()
            return False
        current = settings.home().current()
        if current and current.is_outdated() and not self._upgrade_offered:
            self._upgrade_offered = True
            text = tr("An earlier release made the backend's environment. It works, and can be upgraded.")
            self.say(text, Qgis.MessageLevel.Info, (tr("Set up…"), self.show_setup))
        return True

    def learning_is_ready(self) -> bool:
        """If it is not, one line says how to get it, with a button that does so."""
        if settings.lacks_learning():
            self.say(settings.add_on_needed(), Qgis.MessageLevel.Info, (tr("Get the add-on"), self._get_learning))
        return not settings.lacks_learning()

    def _get_learning(self) -> None:
        self.show_setup()
        if self.setup_dialog and settings.lacks_learning():
            self.setup_dialog.add_button.click()
