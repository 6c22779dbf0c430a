"""`python -m obsta_ryu` is `obsta`."""

import sys

from obsta_ryu.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
