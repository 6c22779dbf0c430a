"""Shared flags, under the names by which released scripts import them."""

from obsta_ryu.terminal.options import (  # noqa: F401
    PATTERNS,
    add_parameters,
    add_source,
    add_topology,
    read_parameters,
    read_source,
    read_topology,
    within,
)
