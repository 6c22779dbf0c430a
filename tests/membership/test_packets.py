import random
import re
import struct

import pytest
from os_ken.lib.packet import icmpv6, igmp, ipv4, ipv6, packet

from obsta_ryu.membership import packets
from obsta_ryu.membership.datagrams import Malformed
from obsta_ryu.membership.packets import Query, Record, RecordType, Report, decode
from tests.membership import wire
from tests.membership.wire import checksummed, frame, v3


def captured(path):
    data = path.read_bytes()
    order, at = "<" if data[0] == 0xD4 else ">", 24
    while at < len(data):
        (length,) = struct.unpack_from(f"{order}I", data, at + 8)
        yield data[at + 16 : at + 16 + length]
        at += 16 + length


def as_tcpdump(message):
    def listing(sources):
        return "{ " + "".join(f"{source} " for source in sources) + "}"

    if isinstance(message, Report) and message.version == 3:
        records = [f"[gaddr {r.group} {r.type.name.lower()} {listing(r.sources)}]" for r in message.records]
        return " ".join([f"v3 report, {len(records)} group record(s)", *records])
    if isinstance(message, Report):
        kind, group, _ = message.records[0]
        return f"leave {group}" if kind is RecordType.TO_IN else f"v{message.version} report {group}"
    text, seconds = f"query v{message.version}", message.response_time
    if seconds != 10:
        long = f"{seconds // 60:.0f}m{seconds % 60:.0f}s" if seconds >= 60 else f"{seconds:.1f}s"
        text += f" [max resp time {round(seconds * 10) if message.version == 2 else long}]"
    if message.group:
        text += f" [gaddr {message.group}{' ' + listing(message.sources) if message.sources else ''}]"
    return text


def test_captures_decode_as_tcpdump_says(shared):
    count = 0
    for path in (shared / "igmp").glob("*/*.pcap"):
        expected = re.findall(r"(\S+) > \S+: igmp (.*)", path.with_suffix(".pcap.decode.txt").read_text())
        messages = [decode(each) for each in captured(path) if each[12:14] == b"\x08\0" and each[23] == 2]
        assert [(message.sender, as_tcpdump(message)) for message in messages] == expected
        count += len(expected)
    assert count > 200


def test_the_mld_captures_decode_as_tcpdump_says(shared):
    def listing(message):
        if isinstance(message, Query):
            fields = f"{message.group or '::'} robustness={message.robustness} qqi={message.interval}"
            return f"query v{message.version - 1} [max resp delay={message.response_time * 1000:.0f}] [gaddr {fields}]"
        return as_tcpdump(message).replace("v3 report", "report v2")

    path = shared / "igmp" / "tcpdump" / "icmpv6.pcap"
    advertisement, *frames = captured(path)
    expected = re.findall(r"(\S+) > .* multicast listener (.*)", path.with_suffix(".pcap.decode.txt").read_text())
    assert [(message.sender, listing(message)) for message in map(decode, frames)] == expected
    assert len(expected) == 4
    assert packets.message_type(advertisement) == (58, 134)


def test_trailing_bytes_are_checksummed_and_then_ignored():
    message = v3((RecordType.ALLOW, "232.1.1.1", ["10.0.0.1"])) + b"odd"
    good = frame("0.0.0.0", message)
    assert decode(good + b"\xaa" * 9) == Report("0.0.0.0", 3, [Record(RecordType.ALLOW, "232.1.1.1", ("10.0.0.1",))])
    with pytest.raises(Malformed, match="checksum"):
        decode(good[:-1] + b"x")


def test_unknown_types_and_auxiliary_data_are_skipped():
    records = bytes([9, 0, 0, 0, 239, 0, 0, 1, 2, 1, 0, 0, 239, 0, 0, 2, 7, 7, 7, 7, 4, 0, 0, 0, 239, 0, 0, 3])
    report = decode(frame("10.0.0.1", b"\x22\0\0\0\0\0\0\x03" + records))
    assert [record.group for record in report.records] == ["239.0.0.2", "239.0.0.3"]
    assert decode(frame("10.0.0.1", b"\x13" + bytes(7))) is None


def test_our_query_as_another_parser_reads_it():
    query = Query("10.0.0.9", 3, "239.200.1.1", 25.6, ("10.1.1.1",), True, 2, 125)
    encoded = packets.encode_query(query, b"\x02" * 6)
    assert decode(encoded) == query
    parsed = packet.Packet(encoded)
    header, body = parsed.get_protocol(ipv4.ipv4), parsed.get_protocol(igmp.igmpv3_query)
    assert encoded[:6].hex() == "01005e480101"
    assert (header.ttl, header.tos, header.dst, header.option) == (1, 0xC0, "239.200.1.1", b"\x94\x04\0\0")
    assert (body.maxresp, body.s_flg, body.qrv, body.qqic, body.srcs) == (0x90, 1, 2, 125, ["10.1.1.1"])
    assert checksummed(encoded[38:], 2) == encoded[38:]


def test_our_mld_as_another_parser_reads_it():
    query = Query("fe80::9", 3, "ff15::1:2", 65.536, ("fd00::1",), True, 2, 125)
    encoded = packets.encode_query(query, b"\x02" * 6)
    assert decode(encoded) == query
    header, body = (packet.Packet(encoded).get_protocol(kind) for kind in (ipv6.ipv6, icmpv6.icmpv6))
    assert (encoded[:6].hex(), header.hop_limit, header.dst) == ("333300010002", 1, "ff15::1:2")
    assert (5, bytes(2)) in [(option.type_, option.data) for option in header.ext_hdrs[0].data]
    assert (body.type_, body.data.maxresp, body.data.s_flg, body.data.srcs) == (130, 0x9000, 1, ["fd00::1"])

    many = tuple(f"fd00::{number:x}" for number in range(1, 200))
    frames = list(packets.encode_report(Report("fe80::9", 3, [Record(RecordType.ALLOW, "ff35::1", many)]), bytes(6)))
    records = [record for each in frames for record in packet.Packet(each).get_protocol(icmpv6.icmpv6).data.records]
    assert tuple(source for record in records for source in record.srcs) == many
    assert max(map(len, frames)) == 1514


@pytest.mark.parametrize(
    ("kind", "to", "code"), [(RecordType.IS_EX, "ff15::1", 131), (RecordType.TO_IN, "ff02::2", 132)]
)
def test_mldv1(kind, to, code):
    report = Report("fe80::9", 2, [Record(kind, "ff15::1")])
    (encoded,) = packets.encode_report(report, bytes(6))
    parsed = packet.Packet(encoded)
    assert (parsed.get_protocol(ipv6.ipv6).dst, parsed.get_protocol(icmpv6.icmpv6).type_) == (to, code)
    assert decode(encoded) == report
    assert decode(frame("fe80::1", b"\x82" + bytes(23))) == Query("fe80::1", 2, None, 0)


REPORT6 = v3((RecordType.TO_EX, "ff15::1", []))


def after_alert(*headers):
    """Extension headers, each as its type and what follows its first byte."""
    kinds = [kind for kind, _ in headers] + [58]
    chain = zip(kinds, [wire.HOP_BY_HOP[1:], *(body for _, body in headers)], strict=True)
    return b"".join(bytes([following]) + body for following, body in chain)


OPTIONS, AUTHENTICATION = (60, b"\1" + bytes(14)), (51, b"\1" + bytes(10))


@pytest.mark.parametrize(
    "headers",
    [
        after_alert(OPTIONS, (43, bytes(7)), AUTHENTICATION),
        after_alert(*[OPTIONS] * 7),
        after_alert((44, bytes(7))),  # the only fragment of its packet (RFC 6946)
        bytes([58, 1, 0, 1, 3, 0, 0, 0, 5, 2, 0, 0, 1, 2, 0, 0]),
    ],
)
def test_extension_headers_are_skipped(headers):
    assert decode(wire.ipv6("::", REPORT6, headers), 9) == Report("::", 3, [Record(RecordType.TO_EX, "vlan9:ff15::1")])


@pytest.mark.parametrize(
    ("data", "why"),
    [
        (wire.ipv6("fd00::1", REPORT6), "not link-local"),
        (wire.ipv6("fe80::1", REPORT6, hops=2), "hop limit"),
        (wire.ipv6("fe80::1", REPORT6, b"", first=58), "Router Alert"),
        (wire.ipv6("fe80::1", REPORT6, bytes([58, 0, 1, 4, 5, 2, 0, 0])), "Router Alert"),  # only as padding
        (wire.ipv6("fe80::1", REPORT6, after_alert((44, b"\0\0\1" + bytes(4)))), "fragment"),
        (wire.ipv6("fe80::1", REPORT6, after_alert((44, b"\0\0\x08" + bytes(4)))), "fragment"),
        (wire.ipv6("fe80::1", REPORT6, after_alert(*[OPTIONS] * 8)), "more than 8"),
        (wire.ipv6("fe80::1", REPORT6, bytes([58, 200, 5, 2, 0, 0, 1, 0])), "cut off"),
        (wire.ipv6("fe80::1", REPORT6)[:-1], "cut off"),
        (wire.ipv6("fe80::1", REPORT6)[:-1] + b"\2", "checksum"),
        (wire.ipv6("fe80::1", wire.older("v2", "ff15::1")[:-2]), "cut off"),
        (wire.ipv6("fe80::1", wire.older("v2", "fd00::1")), "not a multicast group"),
        (wire.ipv6("fe80::1", b"\x82" + bytes(25)), "no version"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_mld_refuses(data, why):
    with pytest.raises(Malformed, match=why):
        decode(data)


@pytest.mark.parametrize(("sender", "group"), [("10.0.0.1", "239.1.1.1"), ("fe80::1", "ff15::1")])
def test_fuzz(sender, group):
    choose, outcomes = random.Random(0), set()
    for _ in range(20_000):
        try:
            outcomes.add(type(decode(wire.damaged(choose, sender, group))))
        except Malformed:
            outcomes.add(Malformed)
    assert outcomes == {Report, Query, Malformed, type(None)}
