import random
import re
import struct

import pytest
from os_ken.lib.packet import igmp, ipv4, packet

from obsta_ryu.membership import packets
from obsta_ryu.membership.packets import NO_ADDRESS, Malformed, Query, Record, RecordType, Report, decode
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
    if message.group != NO_ADDRESS:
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


def test_fuzz():
    choose, outcomes = random.Random(0), set()
    samples = [
        v3((4, "239.1.1.1", ["10.0.0.1"] * 3), (5, "232.0.0.1", [])),
        b"\x11\x64" + bytes(14),
        b"\x16\0\0\0\xef\1\1\1",
    ]
    for _ in range(30_000):
        message = bytearray(choose.choice(samples))
        for _ in range(choose.randrange(4)):
            message[choose.randrange(len(message))] = choose.choice((0, 1, 255, choose.randrange(256)))
        data = bytearray(frame("10.0.0.1", bytes(message[: choose.randint(4, 60)])))  # with a correct checksum
        if choose.random() < 0.2:
            data[choose.randrange(len(data))] = choose.randrange(256)
        try:
            outcomes.add(type(decode(bytes(data[: choose.choice((None, None, choose.randrange(60)))]))))
        except Malformed:
            outcomes.add(Malformed)
    assert outcomes == {Report, Query, Malformed, type(None)}
