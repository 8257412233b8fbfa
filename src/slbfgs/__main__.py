"""`python -m slbfgs`."""

import sys

from slbfgs._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
