"""The API on the model network."""

import threading


def backing(world, commit=lambda changes: None):
    """What the API needs of a controller."""
    lock = threading.Lock()

    def ask(function):
        with lock:
            result = function(world.controller)
            world.run(0.01)
            return result

    return lambda: world.controller.settings, ask, commit
