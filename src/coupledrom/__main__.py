"""`python -m coupledrom`, as torchrun needs it."""

import sys

from coupledrom.cli import main

if __name__ == "__main__":
    sys.exit(main())
