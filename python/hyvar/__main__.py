"""``python -m hyvar``."""

import sys

from hyvar.cli import main

if __name__ == "__main__":
    sys.exit(main())
