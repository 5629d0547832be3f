"""Two pictures of one place, with a divider that is dragged across them."""

from __future__ import annotations

import base64
from typing import Any

from qgis.PyQt.QtCore import QRect, Qt
from qgis.PyQt.QtGui import QColor, QImage, QPainter, QPen
from qgis.PyQt.QtWidgets import QSizePolicy, QWidget

from ..processing_provider.settings import tr


def image_of(picture: dict[str, Any]) -> QImage:
    """From a backend's `Picture`."""
    data = base64.b64decode(picture["rgb"])
    width = picture["width"]
    return QImage(data, width, picture["height"], 3 * width, QImage.Format.Format_RGB888).copy()


class Swipe(QWidget):
    """`divider` is the share of the width, from the left, that shows the original."""

    def __init__(self) -> None:
        super().__init__()
        self.images: list[QImage] = []
        self.divider = 0.5
        self.setMinimumSize(320, 320)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setCursor(Qt.CursorShape.SplitHCursor)
        self.setToolTip(tr("Drag to compare. This is the middle of the map's view, pixel for pixel."))

    def show_images(self, *images: QImage) -> None:
        """Takes the original and the decoded picture, or nothing for a blank."""
        self.images = list(images)
        self.update()

    def _frame(self) -> QRect:
        frame = self.rect()
        if self.images:
            frame.setSize(self.images[0].size().scaled(self.size(), Qt.AspectRatioMode.KeepAspectRatio))
            frame.moveCenter(self.rect().center())
        return frame

    def paintEvent(self, event: Any) -> None:
        """Draws the decoded picture, the original over its left part, the divider and the captions."""
        painter = QPainter(self)
        frame = self._frame()
        if not self.images:
            painter.fillRect(frame, self.palette().mid())
            return
        x = frame.left() + round(self.divider * frame.width())
        painter.drawImage(frame, self.images[1])
        painter.setClipRect(0, 0, x, self.height())
        painter.drawImage(frame, self.images[0])
        painter.setClipping(False)
        painter.setPen(QPen(QColor("white"), 2))
        painter.drawLine(x, frame.top(), x, frame.bottom())
        for text, side in ((tr("Original"), Qt.AlignmentFlag.AlignLeft), (tr("Decoded"), Qt.AlignmentFlag.AlignRight)):
            box = painter.boundingRect(frame.adjusted(8, 6, -8, 0), side | Qt.AlignmentFlag.AlignTop, text)
            painter.fillRect(box.adjusted(-4, -2, 4, 2), QColor(0, 0, 0, 160))
            painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)

    def mousePressEvent(self, event: Any) -> None:
        """Moves the divider to the pointer."""
        frame = self._frame()
        self.divider = min(max((event.pos().x() - frame.left()) / frame.width(), 0), 1)
        self.update()

    def mouseMoveEvent(self, event: Any) -> None:
        """The divider follows a drag."""
        self.mousePressEvent(event)
