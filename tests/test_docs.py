"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex

import pytest

from obsta_ryu.cli.main import build_parser
from obsta_ryu.routing.algorithms import ALGORITHMS
from obsta_ryu.routing.router import Choice, Router
from obsta_ryu.routing.trees import prune
from obsta_ryu.simulation.drawing import COLOURS
from tests.manual import ROOT, blocks, program
from tests.model.world import World, host, ring
from tools import command_reference

PAGES = [ROOT / "README.md", ROOT / "topologies" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_library_examples(monkeypatch, capsys):
    """Each line that prints says in a comment what it prints."""
    monkeypatch.chdir(ROOT)
    code, expected = program("guides/library.md")
    exec(code, {})
    assert len(expected) >= 4
    assert capsys.readouterr().out.splitlines() == expected


def commands(page):
    text = "".join(blocks(page, "sh") + re.findall(r"(?m)^\$ (.*\n)", "".join(blocks(page, "console"))))
    lines = text.replace("\\\n", "").splitlines()
    found = (re.match(r"(?:sudo )?(?:\./run|obsta) (?!test|lint|lock|docs)(.*)", line) for line in lines)
    return [shlex.split(each[1], comments=True) for each in found if each]


def test_commands_parse_and_simulations_run(obsta, tmp_path, monkeypatch):
    (tmp_path / "topologies").symlink_to(ROOT / "topologies")
    monkeypatch.chdir(tmp_path)
    found = [words for page in PAGES for words in commands(page)]
    assert len(found) > 20
    for words in found:
        build_parser().parse_args(words)
        if words[0] in ("simulate", "topology") and words[1] not in ("fetch", "export"):
            assert obsta(*words)[0] == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_command_reference_is_current():
    remedy = "run `.venv/bin/python -m tools.command_reference`, and commit the page"
    assert command_reference.PAGE.read_text(encoding="utf-8") == command_reference.render(), remedy


def test_the_library_examples_of_the_last_release(release, monkeypatch, capsys):
    monkeypatch.chdir(release)
    code, expected = program(release / "docs" / "library.md")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == expected


def test_an_algorithm_can_be_added_as_the_manual_says(obsta, monkeypatch, tmp_path):
    class Mine(Router):
        def choose(self, destinations):
            return Choice(prune(self.ledger.shortest.parents, destinations))

    monkeypatch.setitem(ALGORITHMS, "mine", Mine)
    monkeypatch.setitem(COLOURS, "mine", "black")
    flags = "--algorithm", "mine", "--algorithm", "spt", "--json", "--plot", tmp_path / "costs.png"
    costs = json.loads(obsta("simulate", "random:20", "--slots", 10, *flags)[1])
    assert costs["mine"]["total"] == costs["spt"]["total"] > 0
    world = World(ring(4), algorithm="mine")
    world.stream(host(1), [host(3)])
    assert world.reached(host(1)) == {host(3): 1}
