"""The controller's process around the core: its settings, stores, signals and watchdog, and its compiled kernels."""
