"""`python -m terrafold` is the `terrafold` command."""

import sys

from .backend.cli import main

if __name__ == "__main__":
    sys.exit(main())
