"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from obsta_ryu.cli.main import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "topologies" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def test_the_library_examples(monkeypatch, capsys):
    """Each line that prints says in a comment what it prints."""
    monkeypatch.chdir(ROOT)
    code = "\n".join(blocks(ROOT / "docs" / "library.md", "python"))
    exec(code, {})
    expected = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    assert len(expected) >= 4
    assert capsys.readouterr().out.splitlines() == expected


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines())
    found = (re.match(r"(?:sudo )?(?:\./run|obsta) (?!test|lint|lock)(.*)", line) for line in lines)
    return [shlex.split(each[1], comments=True) for each in found if each]


def test_commands_parse_and_simulations_run(obsta, tmp_path, monkeypatch):
    (tmp_path / "topologies").symlink_to(ROOT / "topologies")
    monkeypatch.chdir(tmp_path)
    found = [words for page in PAGES for words in commands(page)]
    assert len(found) > 20
    for words in found:
        build_parser().parse_args(words)
        if words[0] in ("simulate", "topology") and words[1] != "fetch":
            assert obsta(*words)[0] == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
