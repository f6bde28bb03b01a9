"""`python -m jaxswing` is the `jaxswing` command."""

import sys

from jaxswing.desk.cli import main

if __name__ == "__main__":
    sys.exit(main())
