"""Mininet networks on a private Open vSwitch, with a controller, traffic and video. Needs Linux and root."""
