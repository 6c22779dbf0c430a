"""The controller without its I/O: it takes an event and the time, and says what to send."""
