"""The controller's process around the core: its settings, its stores, its signals and its algorithm's start."""
