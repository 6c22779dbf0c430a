"""The rules of docs/design/architecture.md."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "obsta_ryu"
PAGE = ROOT / "docs" / "design" / "architecture.md"


def test_the_direction_of_imports():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_command_starts_without_a_framework():
    """So `obsta doctor` can say that one of them does not load."""
    script = "import sys; from obsta_ryu.cli.main import build_parser; build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "obsta_ryu.cli.commands.doctor" in loaded
    assert {"ryu", "os_ken", "mininet", "numba"}.isdisjoint(loaded)


def test_the_page_has_every_folder_and_no_file_that_is_gone():
    page = PAGE.read_text()
    packages = [*PACKAGE.glob("*/__init__.py"), *PACKAGE.glob("control/*/__init__.py")]
    assert set(re.findall(r"(?m)^ +(\w+)/ ", page)) == {path.parent.name for path in packages}
    named = set(re.findall(r"`([\w/]+/\w+\.py)`", page + PAGE.with_name("development.md").read_text()))
    assert {name for name in named if not ((PACKAGE / name).exists() or (ROOT / name).exists())} == {
        "control/network/flaps.py"  # the example's
    }
