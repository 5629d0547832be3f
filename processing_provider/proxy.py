"""Hands the HTTP proxy of QGIS's options to other programs: in their environment, so no log shows its password."""

from __future__ import annotations

import os
from functools import cache
from urllib.parse import quote, urlsplit

from qgis.core import QgsNetworkAccessManager
from qgis.PyQt.QtNetwork import QNetworkProxy


@cache
def main_manager() -> QgsNetworkAccessManager:
    """Called first on the main thread. Each thread has a manager, and only that one's follows the options."""
    return QgsNetworkAccessManager.instance()


def _address() -> str:
    proxy = main_manager().fallbackProxy()
    kinds = (QNetworkProxy.ProxyType.HttpProxy, QNetworkProxy.ProxyType.HttpCachingProxy)
    if proxy.type() not in kinds or not proxy.hostName():
        return ""
    login = f"{quote(proxy.user(), safe='')}:{quote(proxy.password(), safe='')}@" if proxy.user() else ""
    return f"http://{login}{proxy.hostName()}:{proxy.port()}"


def pip_variables() -> dict[str, str]:
    """For set-up's pip. Empty if QGIS has no HTTP proxy."""
    address = _address()
    return {"PIP_PROXY": address} if address else {}


def backend_variables() -> dict[str, str]:
    """For remote archives. QGIS lists the starts of URLs that need no proxy, of which only the hosts can be passed."""
    if not (address := _address()):
        return {}
    direct = [urlsplit(url if "//" in url else f"//{url}").hostname for url in main_manager().noProxyList()]
    direct.append(os.environ.get("no_proxy") or os.environ.get("NO_PROXY"))
    variables = {"http_proxy": address, "https_proxy": address, "no_proxy": ",".join(filter(None, direct))}
    return {name.upper(): value for name, value in variables.items()} if os.name == "nt" else variables
