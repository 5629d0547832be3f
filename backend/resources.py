"""Where the bundled files are."""

from pathlib import Path

MODELS = Path(__file__).parents[1] / "resources" / "models"
