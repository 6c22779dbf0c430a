"""The code in the manual's pages."""

import re
from pathlib import Path
from textwrap import dedent

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    """A page's code blocks in one language, without the indent that they have inside a list."""
    found = re.findall(rf"^ *```{language}\n(.*?)^ *```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [dedent(block) for block in found]


def program(name):
    """A page's Python, and what its comments say that it prints. The name is a path within `docs/`."""
    code = "\n".join(blocks(ROOT / "docs" / name, "python"))
    return code, re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
