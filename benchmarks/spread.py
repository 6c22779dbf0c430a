"""How the benchmarks give a figure that differs between runs or cases."""

from statistics import median


def spread(values, digits):
    """The median, and in brackets the least and the most."""
    values = list(values)
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"
