"""Online multicast traffic engineering for OpenFlow networks."""

__version__ = "0.3.0"
