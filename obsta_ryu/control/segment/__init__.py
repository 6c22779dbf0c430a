"""The features that make the switches one Ethernet segment: the flood, and unicast between hosts."""
