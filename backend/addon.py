"""The learning add-on is PyTorch. Whatever needs it asks here first, so that its absence gives one clear line."""

from __future__ import annotations

import importlib.util
import sys

from ..definitions.errors import AddOnError
from .fallback import first_line


def how_to_install() -> str:
    """The remedy for a missing add-on, in QGIS and for this very Python."""
    return (
        "In QGIS, choose Raster → Terrafold → Set up; "
        f'elsewhere, run: "{sys.executable}" -m pip install torch pytorch-msssim'
    )


def incomplete_environment(error: ImportError) -> str:
    """The message for a package that fails to import, with its remedy."""
    from ..installation.systems import load_remedy

    return f"The backend's environment is incomplete: {first_line(error)}. {load_remedy(str(error))}"


def require_torch(purpose: str, load: bool = True) -> None:
    """`purpose` starts a sentence: "Search". Loading takes seconds; without `load`, it only has to be installed."""
    try:
        if load or "torch" in sys.modules or importlib.util.find_spec("torch") is None:
            importlib.import_module("torch")
    except (ImportError, OSError) as error:
        from ..installation.systems import load_remedy, this_python, why_no_torch

        needs = f"{purpose} needs the learning add-on (PyTorch)"
        if not (isinstance(error, ModuleNotFoundError) and error.name == "torch"):
            raise AddOnError(f"{needs}, which does not load: {first_line(error)}. {load_remedy(str(error))}") from error
        raise AddOnError(f"{needs}. {why_no_torch(this_python()) or how_to_install()}") from None
