"""Lets set-up reach the network as QGIS does."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsBlockingNetworkRequest
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtNetwork import QNetworkRequest

from ..installation.failures import NETWORK, SetupError
from .settings import tr


def download(url: str, feedback: Any) -> bytes:
    """Through QGIS's proxy and certificates, which the Python inside it may lack."""
    request = QgsBlockingNetworkRequest()
    wanted = QNetworkRequest(QUrl(url))
    if request.get(wanted, True, feedback) != QgsBlockingNetworkRequest.ErrorCode.NoError:
        raise SetupError(tr("The download failed: {0}.").format(request.errorMessage().rstrip(".")), NETWORK)
    return bytes(request.reply().content())
