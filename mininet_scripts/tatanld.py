#!/usr/bin/env python3
"""TataNld, with a controller and Mininet's prompt.

sudo .venv/bin/python mininet_scripts/tatanld.py [--controller 127.0.0.1:6653]
"""

import sys

from obsta_ryu.cli.main import main

sys.exit(main(["emulate", "TataNld", *sys.argv[1:]]))
