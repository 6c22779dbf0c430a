"""The features that serve the streams: their sources, receivers, slots and recovery."""
