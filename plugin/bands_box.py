"""The Compress dialog's part on bands: what each was taken for, and the means to overrule that."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.gui import QgsCollapsibleGroupBoxBasic
from qgis.PyQt.QtWidgets import QComboBox, QFormLayout, QLineEdit

from ..definitions.fields import options_of
from ..definitions.options import CompressOptions
from ..processing_provider.settings import tr

OPTIONS = options_of(CompressOptions)


class BandsBox(QgsCollapsibleGroupBoxBasic):
    """Fields for nodata, exact bands, band steps and the transform. `changed` is called at every edit."""

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(tr("Overrule how bands are treated"))
        self.texts = {"nodata": QLineEdit(), "exact_bands": QLineEdit()}
        self.choices = {"band_steps": QComboBox(), "transform": QComboBox()}
        self.texts["nodata"].setPlaceholderText(tr("Found by itself; or a value, or none"))
        self.texts["exact_bands"].setPlaceholderText(tr("Classes and flags; or add 2,5, or none"))
        form = QFormLayout(self)
        for name, widget in {**self.texts, **self.choices}.items():
            widget.setToolTip(tr(OPTIONS[name].help))
            form.addRow(tr(OPTIONS[name].label), widget)
        for edit in self.texts.values():
            edit.textChanged.connect(lambda: changed())
        for name, box in self.choices.items():
            box.addItems([tr(title) for title in (OPTIONS[name].choices or {}).values()])
            box.currentIndexChanged.connect(lambda: changed())
        self.setCollapsed(True)

    def clear(self) -> None:
        """Another raster has other bands."""
        for edit in self.texts.values():
            edit.clear()

    def parameters(self) -> dict[str, Any]:
        """For the algorithm."""
        texts = {name.upper(): edit.text().strip() for name, edit in self.texts.items()}
        choices = {name.upper(): box.currentIndex() for name, box in self.choices.items()}
        return {**texts, **choices}

    def options(self) -> dict[str, Any]:
        """For the backend. Raises ValueError with a message for the user."""
        options = {name: list(OPTIONS[name].choices or ())[box.currentIndex()] for name, box in self.choices.items()}
        for name, edit in self.texts.items():
            text = edit.text().strip()
            try:
                options[name] = OPTIONS[name].parse(text) if text else None
            except ValueError:
                raise ValueError(tr("{0}: '{1}' is not a number.").format(tr(OPTIONS[name].label), text)) from None
        return options
