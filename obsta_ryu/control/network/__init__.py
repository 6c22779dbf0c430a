"""The features that follow the switches: their connections, ports, links and tables."""
