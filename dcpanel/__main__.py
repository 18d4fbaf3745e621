"""`python -m dcpanel`."""

import sys

from dcpanel.cli import main

if __name__ == "__main__":
    sys.exit(main())
