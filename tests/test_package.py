"""What the package says of itself: its version, and what it requires."""

import ast
import configparser
import re
import runpy
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from obsta_ryu import __version__
from tests.releases import RELEASES

ROOT = Path(__file__).parents[1]
PRODUCT, DEVELOPMENT = ("obsta_ryu", "mininet_scripts"), ("benchmarks", "tests", "tools")


@pytest.mark.parametrize("commit", RELEASES)
def test_the_version_is_higher_than_that_of_a_release(files_of, commit):
    released = runpy.run_path(str(files_of(commit) / "obsta_ryu" / "__init__.py"))["__version__"]
    assert Version(__version__) > Version(released)


def declared(*extras):
    """The distributions that setup.cfg requires with these extras, on any version of Python."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lists = [setup["options"]["install_requires"], *(setup["options.extras_require"][extra] for extra in extras)]
    return {canonicalize_name(Requirement(line).name) for each in lists for line in each.splitlines() if line}


def imported(path):
    """The packages that a file imports, by a statement or by calling `import_module` with a literal name."""
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.Import(names=names):
                yield from (alias.name.partition(".")[0] for alias in names)
            case ast.ImportFrom(module=name, level=0):
                yield name.partition(".")[0]
            case ast.Call(func=ast.Attribute(attr="import_module"), args=[ast.Constant(value=name)]):
                yield name.partition(".")[0]


@pytest.mark.parametrize(
    ("folders", "extras"),
    [(PRODUCT, ("cluster", "dask")), (DEVELOPMENT, ("cluster", "dask", "dev"))],
    ids=["product", "development"],
)
def test_all_that_is_imported_is_declared(folders, extras):
    packages = {name for folder in folders for path in (ROOT / folder).rglob("*.py") for name in imported(path)}
    assert "networkx" in packages
    providers, required = packages_distributions(), declared(*extras)
    foreign = packages - {"obsta_ryu", *folders} - sys.stdlib_module_names
    assert {name for name in foreign if required.isdisjoint(map(canonicalize_name, providers.get(name, ())))} == set()


def pins(lock):
    """The (distribution, version) pairs of a lock file."""
    return set(re.findall(r"(?m)^([\w.-]+)==(\S+)", (ROOT / lock).read_text()))


def test_the_tools_are_locked_apart_and_change_no_version_of_the_product():
    product, development = pins("requirements.lock"), pins("requirements-dev.lock")
    assert product < development
    assert declared("cluster", "dask") <= dict(product).keys()
    assert declared("dev") <= dict(development).keys()
    assert dict(product).keys().isdisjoint({"pytest", "hypothesis", "selenium", "mypy", "ruff", "mkdocs"})
