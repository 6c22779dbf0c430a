"""The commits that were released, oldest first."""

RELEASES = ("17e070a", "244e6fb")
