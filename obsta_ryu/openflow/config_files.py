"""Read config files in any encoding and layout, for our parser and for the framework's."""

import re
import sys
from pathlib import Path
from typing import Any

from oslo_config import cfg, iniparser

from obsta_ryu.control.settings import describe
from obsta_ryu.datasets.text import Text, read_text
from obsta_ryu.errors import InputError
from obsta_ryu.machine.files import native_path

_SECTION = re.compile(r"\[([^\]]*)\](.*)")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w-]*)\s*=")


def read_ini(path: str | Path) -> Text:
    """A file's text, without the indents and the letter case that a parser would misread. Line numbers are kept."""
    text = read_text(path, may_be_empty=True)
    lines, section, key, known = [], "", None, describe()
    for number, line in enumerate(text.content.replace("\xa0", " ").split("\n"), 1):
        bare = line.strip()
        if (header := _SECTION.fullmatch(bare)) and not (key and line[0].isspace() and header[2]):
            if header[2].lstrip()[:1] not in ("", "#", ";"):
                raise text.error(number, f"{header[2].strip()!r} must stand on a line of its own")
            section, key = "DEFAULT" if header[1].strip().upper() == "DEFAULT" else header[1].strip(), None
            line = f"[{section}]"
        elif bare[:1] in ("", "#", ";"):
            line = bare
        elif found := _ASSIGNMENT.match(bare):
            name = found[1].lower().replace("-", "_")
            ours = section.lower() in ("default", "obsta")
            # An indented line goes on with the value above it, such as `s1=2` under branch_costs.
            if not (key and line[0].isspace()) or (ours and (key != "branch_costs" or name in known)):
                key, line = name, (name if ours else found[1]) + bare[len(found[1]) :]
        elif not line[0].isspace():
            key = bare
        lines.append(line)
    return Text(text.name, "\n".join(lines))


def teach_framework() -> None:
    """Make oslo.config use `read_ini`.

    Its own reader uses the locale's encoding, and refuses a byte-order mark or an empty line within a list.
    """

    def parse(parser: Any) -> None:
        native_path(parser.filename).open().close()  # it expects OSError for a file that is missing
        try:
            text = read_ini(parser.filename)
        except InputError as error:  # ryu-manager would show a traceback
            print(f"obsta: {error}", file=sys.stderr)
            raise SystemExit(error.exit_status) from None
        kept, continued = [], False
        for line in reversed(text.content.split("\n")):
            if filled := line[:1] not in ("", "#", ";"):
                continued = line[0].isspace()
            if filled or not continued:
                kept.append(line)
        iniparser.BaseParser.parse(parser, kept[::-1])

    cfg.ConfigParser.parse = parse  # type: ignore[assignment]
