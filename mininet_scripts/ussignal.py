#!/usr/bin/env python3
"""UsSignal, with a controller and Mininet's prompt.

sudo .venv/bin/python mininet_scripts/ussignal.py [--controller 127.0.0.1:6653]
"""

import sys

from obsta_ryu.cli.main import main

sys.exit(main(["emulate", "UsSignal", *sys.argv[1:]]))
