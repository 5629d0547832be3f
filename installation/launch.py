"""Run as a script by the backend's Python: launch.py MODULE [ARGUMENT…]. The plugin's folder may have any name."""

import importlib
import importlib.util
import sys
from pathlib import Path


def main() -> None:
    """Import the plugin's folder as `terrafold`, and exit with what the module's own `main` returns."""
    spec = importlib.util.spec_from_file_location("terrafold", Path(__file__).resolve().parents[1] / "__init__.py")
    if spec is None or spec.loader is None:
        raise SystemExit("The plugin's folder is incomplete.")
    sys.modules["terrafold"] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    sys.exit(importlib.import_module(f"terrafold.backend.{sys.argv.pop(1)}").main())


if __name__ == "__main__":
    main()
