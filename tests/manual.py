"""The code in the manual's pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def program(name):
    """A page's Python, and what its comments say that it prints."""
    code = "\n".join(blocks(ROOT / "docs" / name, "python"))
    return code, re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
