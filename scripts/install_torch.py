"""Installs the PyTorch build that suits this computer, as the plugin's set-up does, for the Python that runs this."""

from __future__ import annotations

import sys
from pathlib import Path

from terrafold.installation.failures import SetupError
from terrafold.installation.graphics import nvidia_cards, torch_sources
from terrafold.installation.steps import PIP_INSTALL, Steps
from terrafold.installation.systems import this_python, why_no_torch


def main() -> None:
    """Install it, or say why this Python has none. pip's output is shown only on failure."""
    if problem := why_no_torch(this_python()):
        print(problem)
        return
    steps = Steps(log=lambda line: None, progress=lambda share, stage: print(stage, flush=True))
    sources = torch_sources(this_python(), nvidia_cards())
    try:
        steps.install_torch(0, [sys.executable, *PIP_INSTALL], sources, Path(sys.prefix))
    except SetupError as error:
        sys.exit("\n".join([*steps.lines, str(error)]))


if __name__ == "__main__":
    main()
