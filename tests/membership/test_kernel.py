"""Frames that Linux has sent decode to what it was asked to do. `kernel.py` captures them."""

import json

import pytest

from obsta_ryu.membership.packets import Query, Report, decode
from tests.membership.kernel import FILE, PROTOCOLS, steps

STEPS = {f"{name}: {step.name}": (name, step) for name, protocol in PROTOCOLS.items() for step in steps(protocol)}


@pytest.mark.parametrize(("name", "step"), STEPS.values(), ids=STEPS)
def test_the_frames_of_a_step(name, step):
    protocol = PROTOCOLS[name]
    messages = [decode(bytes.fromhex(frame)) for frame in json.loads(FILE.read_text())[name][step.name]]
    reports = [message for message in messages if isinstance(message, Report)]
    records = {record._replace(sources=tuple(sorted(record.sources))) for each in reports for record in each.records}
    assert None not in messages
    assert {(report.sender, report.version) for report in reports} == {(protocol.addresses.host, protocol.igmp_version)}
    assert records == set(step.records)
    assert {message for message in messages if isinstance(message, Query)} == set(step.queries)
