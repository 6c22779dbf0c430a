"""The errors that a user sees as one line, without a traceback."""


class ObstaError(Exception):
    """A run or a check failed."""

    exit_status = 1


class UnavailableError(ObstaError):
    """What was asked cannot be done here or now, and may succeed elsewhere or later."""


class InputError(ObstaError, ValueError):
    """A file, flag or setting is wrong. The message names it and the cause."""

    exit_status = 2
