"""``python -m snappetsc`` runs the command."""

import sys

from snappetsc.cli import main

if __name__ == "__main__":
    sys.exit(main())
