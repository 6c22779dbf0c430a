"""A short search on the model, and proof that the search finds a controller that is broken on purpose.

The tests use the command, which fixes the hashes of text, and so the order of most sets.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.search.breakages import BREAKAGES
from tests.search.script import STEPS

FINDINGS = {
    "no-barriers": "loss",
    "no-grace-period": "loss in flight",
    "no-presumed-receivers": "loss",
    "no-reach": "loss",
    "no-former-links": "return",
    "no-member-failover": "bond",
    "no-query-after-move": "move",
    "no-adoption": "order",
}
RARE = {"no-former-links": "336,710,791"}  # seeds that find what few do


def search(*flags):
    command = [sys.executable, "-m", "tests.search.model", "--jobs", "1", *flags]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)


@pytest.mark.parametrize("seeds", ["0-24", "25-49"])
def test_the_walks_find_nothing(seeds):
    done = search("--seeds", seeds, "--no-shrink")
    assert (done.stdout, done.returncode) == ("25 walks, 0 findings\n", 0), done.stderr


def test_the_features_work_in_any_order_that_they_allow():
    done = search("--seeds", "50-69", "--shuffle", "--no-shrink")
    assert (done.stdout, done.returncode) == ("20 walks, 0 findings\n", 0), done.stderr


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_the_walk_finds_a_controller_that_is_broken_on_purpose(breakage):
    done = search("--seeds", RARE.get(breakage, "0-59"), "--break", breakage, "--first", "--no-shrink")
    assert re.match(rf"seed \d+: {FINDINGS[breakage]}: ", done.stdout), done.stdout + done.stderr
    assert done.returncode == 1


def test_a_finding_is_shrunk_to_the_steps_that_it_needs():
    report = search("--seeds", "0-49", "--break", "no-presumed-receivers", "--first").stdout
    assert "\nloss: " in report
    assert len(re.findall(r", then \S+ (?:s|moves)$", report, re.MULTILINE)) <= 3 < STEPS
