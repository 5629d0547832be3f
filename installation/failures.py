"""Turns what pip and Python print when they fail into a cause and a remedy."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .systems import load_remedy

CANCELLED = "cancelled"
DISK = "disk"
NETWORK = "network"
OTHER = "other"
_CAUSES = (
    (DISK, r"No space left on device|Errno (28|122)\b|WinError 112\b", "the disk is full. Free some space"),
    (
        NETWORK,
        r"CERTIFICATE_VERIFY_FAILED",
        "the server's certificate is not trusted. If your network inspects traffic, set PIP_CERT to its certificate",
    ),
    (
        NETWORK,
        r"Connect\w*Error|Timeout|timed out|ProxyError|ProtocolError|Connection broken|Incomplete.?(Read|download)"
        r"|Wheel .* is invalid|DO NOT MATCH THE HASHES|HTTP error 5\d\d|too many 5\d\d",
        "the connection failed. Check the network, and the proxy in QGIS's options",
    ),
    (OTHER, r"WinError 206\b|Long Path", "a path is too long for Windows. Turn on its long paths"),
    (OTHER, r"No matching distribution found", "a package has no build for this Python. Choose Python 3.12"),
)


class SetupError(Exception):
    """A message for the user. `kind` is CANCELLED, DISK, NETWORK or OTHER, and decides what is tried next."""

    def __init__(self, message: str, kind: str = OTHER) -> None:
        super().__init__(message)
        self.kind = kind


def explain(stage: str, lines: Sequence[str]) -> SetupError:
    """`stage` starts the sentence: "Installing the core"."""
    text = "\n".join(lines)
    for kind, pattern, cause in _CAUSES:
        if re.search(pattern, text, re.IGNORECASE):
            return SetupError(f"{stage} failed: {cause}, then try again.", kind)
    last = next((line.strip().rstrip(".") for line in reversed(lines) if line.strip()), "it stopped without a word")
    if "DLL load failed" in last and "Redistributable" not in last:
        return SetupError(f"{stage} failed: {last}. {load_remedy(last)}")
    return SetupError(f"{stage} failed: {last}.")
