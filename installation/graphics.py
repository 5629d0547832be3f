"""Picks the PyTorch build for the hardware, and the places to get it from."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from .processes import output_of
from .systems import Target

TORCH = "2.13.0"  # the release that is tested
TORCH_RANGE = f"torch>=2.2,<={TORCH}"  # older systems get the newest release that has a wheel for them
TORCH_INDEXES = "https://download.pytorch.org/whl"  # one below it for each build
# The free space that is needed, with the downloads.
CPU_BYTES = 1_500_000_000
CUDA_BYTES = 9_000_000_000


class Card(NamedTuple):
    """An NVIDIA card. `capability` is its CUDA compute capability, such as 8.6."""

    name: str
    capability: float
    driver: int  # its major version


class TorchSource(NamedTuple):
    """One way to install PyTorch. `title` follows "Installing PyTorch" in messages."""

    title: str
    arguments: list[str]  # for pip
    needs: int  # bytes


def nvidia_cards() -> list[Card]:
    """Those that nvidia-smi lists; none if it is missing or fails."""
    cards = []
    query = [shutil.which("nvidia-smi") or "nvidia-smi", "--query-gpu=name,compute_cap,driver_version"]
    for line in output_of([*query, "--format=csv,noheader"]).splitlines():
        with suppress(ValueError):
            name, capability, driver = line.rsplit(",", 2)
            cards.append(Card(name.strip(), float(capability), int(driver.split(".")[0])))
    return cards


def cuda_build(cards: Sequence[Card], machine: str) -> str:
    """The build with kernels for the best card, by PyTorch's CUDA support matrix; empty if there is none."""
    if not cards:
        return ""
    card = max(cards, key=lambda card: card.capability)
    if card.capability >= (8.0 if machine == "arm64" else 7.5) and card.driver >= 580:
        return "cu130"
    if (8.0 if machine == "arm64" else 5.0) <= card.capability < 10.0 and card.driver >= 528:
        return "cu126"
    return ""


def torch_sources(target: Target, cards: Sequence[Card], build: str = "auto", index: str = "") -> list[TorchSource]:
    """In the order to try them. `build` is auto, cpu or cuda; `index` is one that the user named.

    PyPI's build has CUDA 13 on Linux, and no CUDA elsewhere. It runs on any processor, so it comes last everywhere.
    TERRAFOLD_TORCH_INDEXES names a mirror of PyTorch's indexes; when it is empty, only pip's own sources are used.
    """
    is_linux = target.system == "linux"
    if index:
        return [TorchSource(f"from {index.rpartition('@')[2]}", [f"--index-url={index}", "torch>=2.2,<3"], CPU_BYTES)]
    if not is_linux:
        pypi = TorchSource("from PyPI", [TORCH_RANGE], CPU_BYTES)
    else:
        pypi = TorchSource("from PyPI, whose build has CUDA and takes about 5 GB", [TORCH_RANGE], CUDA_BYTES)
    if target.system == "darwin":
        return [pypi]

    def own_build(name: str, title: str, needs: int) -> list[TorchSource]:
        """A mirror that pip is configured with goes before PyTorch's index."""
        wanted = f"torch=={TORCH}+{name}"
        indexes = os.environ.get("TERRAFOLD_TORCH_INDEXES", TORCH_INDEXES)
        sources = [TorchSource(title, [wanted], needs)]
        if indexes:
            sources.append(TorchSource(title, [f"--index-url={indexes.rstrip('/')}/{name}", wanted], needs))
        return sources

    cuda = "" if build == "cpu" else cuda_build(cards, target.machine)
    if build == "cuda" and not cuda:
        cuda = "cu130"
    for_cpu = own_build("cpu", "for the CPU", CPU_BYTES) if is_linux else []
    if is_linux and cuda == "cu130":
        return [pypi, *for_cpu]
    for_card = own_build(cuda, f"for NVIDIA cards ({cuda})", CUDA_BYTES) if cuda else []
    return [*for_card, *for_cpu, pypi]
