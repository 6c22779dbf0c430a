"""An XML parser that refuses entities, drops namespaces and keeps line numbers."""

import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from obsta_ryu.datasets.text import Text

_LINE = "{obsta}line"


class _Builder(TreeBuilder):
    expat: Any

    def start(self, tag: Any, attributes: dict[Any, Any]) -> Element:
        return super().start(tag.rpartition("}")[2], {**attributes, _LINE: str(self.expat.CurrentLineNumber)})

    def end(self, tag: str) -> Element:
        return super().end(tag.rpartition("}")[2])


def parse_xml(text: Text) -> Element:
    builder = _Builder()
    parser = DefusedXMLParser(target=builder)
    builder.expat = parser.parser
    try:
        # The text is decoded already, so the declaration has nothing more to say.
        parser.feed(re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text.content))
        root: Element = parser.close()
    except ParseError as error:
        cause = str(error).partition(":")[0]
        raise text.error(error.position[0], f"bad or cut-off XML: {cause}") from None
    except DefusedXmlException:
        raise text.error(builder.expat.CurrentLineNumber, "XML entities are not accepted") from None
    return root


def line_of(element: Element) -> int:
    return int(element.attrib[_LINE])
