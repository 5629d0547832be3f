"""Lets set-up reach the network as QGIS does."""

from __future__ import annotations

from typing import Any
from urllib.parse import quote

from qgis.core import QgsBlockingNetworkRequest, QgsNetworkAccessManager
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtNetwork import QNetworkProxy, QNetworkRequest

from ..installation.failures import NETWORK, SetupError
from .settings import tr


def download(url: str, feedback: Any) -> bytes:
    """Through QGIS's proxy and certificates, which the Python inside it may lack."""
    request, wanted = QgsBlockingNetworkRequest(), QNetworkRequest(QUrl(url))
    if request.get(wanted, True, feedback) != QgsBlockingNetworkRequest.ErrorCode.NoError:
        raise SetupError(tr("The download failed: {0}.").format(request.errorMessage().rstrip(".")), NETWORK)
    return bytes(request.reply().content())


def proxy_variables() -> dict[str, str]:
    """The HTTP proxy of QGIS's options, for pip. It travels in the environment, so no log shows its password."""
    proxy = QgsNetworkAccessManager.instance().fallbackProxy()
    kinds = (QNetworkProxy.ProxyType.HttpProxy, QNetworkProxy.ProxyType.HttpCachingProxy)
    if proxy.type() not in kinds or not proxy.hostName():
        return {}
    login = f"{quote(proxy.user(), safe='')}:{quote(proxy.password(), safe='')}@" if proxy.user() else ""
    return {"PIP_PROXY": f"http://{login}{proxy.hostName()}:{proxy.port()}"}
