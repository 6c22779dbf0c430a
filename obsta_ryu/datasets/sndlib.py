"""SNDlib's native and XML formats, for networks and for demand matrices."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

from obsta_ryu.datasets.markup import line_of, parse_xml
from obsta_ryu.datasets.text import Text


class Instance(NamedTuple):
    """The content of an SNDlib file. Each item starts with its line number."""

    nodes: list[tuple[int, str | None, str | None, str | None]]  # id, x, y
    links: list[tuple[int, str | None, str | None, str | None, list[str]]]  # ends, capacity, and that of each module
    demands: list[tuple[int, str, str]]  # target, value
    pixels: bool = False  # the coordinates are not degrees


def is_native(text: Text) -> bool:
    return bool(re.search(r"\A\s*\?SNDlib|^[ \t]*NODES\s*\(", text.content, re.MULTILINE | re.IGNORECASE))


def read_sndlib(text: Text) -> Instance:
    return from_native(text) if is_native(text) else from_xml(text, parse_xml(text))


def from_native(text: Text) -> Instance:
    instance, section, depth, line = Instance([], [], []), "", 0, 0
    for line, content in text.lines():
        words = content.replace("(", " ").replace(")", " ").split()
        if depth == 0 and words:
            section = words[0].upper()
        elif section == "NODES" and words:
            if len(words) not in (1, 3):
                raise text.error(line, "a node is written as ID ( LONGITUDE LATITUDE )")
            x, y = words[1:] or (None, None)
            instance.nodes.append((line, words[0], x, y))
        elif section in ("LINKS", "DEMANDS") and words:
            if len(words) < (3 if section == "LINKS" else 5):
                raise text.error(line, f"an entry of {section} is cut off")
            if section == "LINKS":
                instance.links.append((line, words[1], words[2], "".join(words[3:4]), words[7::2]))
            else:
                instance.demands.append((line, words[2], words[4]))
        depth += content.count("(") - content.count(")")
    if depth:
        raise text.error(line, f"the section {section} is not closed: is the file cut off?")
    return instance


def from_xml(text: Text, root: Element) -> Instance:
    if root.tag != "network":
        raise text.error(line_of(root), f"<{root.tag}> is neither GraphML nor an SNDlib network")
    return Instance(
        [
            (line_of(node), node.get("id"), node.findtext("coordinates/x"), node.findtext("coordinates/y"))
            for node in root.iterfind("networkStructure/nodes/node")
        ],
        [
            (
                line_of(link),
                link.findtext("source"),
                link.findtext("target"),
                link.findtext("preInstalledModule/capacity"),
                [size.text or "0" for size in link.iterfind("additionalModules/addModule/capacity")],
            )
            for link in root.iterfind("networkStructure/links/link")
        ],
        [
            (line_of(demand), demand.findtext("target", ""), demand.findtext("demandValue", ""))
            for demand in root.iterfind("demands/demand")
        ],
        any(each.get("coordinatesType", "").lower() == "pixel" for each in root.iterfind("networkStructure/nodes")),
    )
