"""The manual's page of warnings has a row for each warning in the source, and for no other."""

import ast
import re
from functools import cache

from tests.manual import ROOT

PAGE = (ROOT / "docs" / "reference" / "warnings.md").read_text()
SOURCE = ROOT / "obsta_ryu"
OUTSIDE_THE_CONTROLLER = {"cli", "datasets", "emulation", "experiment", "simulation"}


@cache
def modules():
    return {path: ast.parse(path.read_text()) for path in sorted(SOURCE.rglob("*.py"))}


@cache
def nodes(tree, *types):
    return [node for node in ast.walk(tree) if isinstance(node, types)]


def strings(tree):
    return [node.value for node in nodes(tree, ast.Constant) if isinstance(node.value, str)]


@cache
def calls(tree, pattern):
    return [call for call in nodes(tree, ast.Call) if re.fullmatch(pattern, ast.unparse(call.func))]


def argument(call, position, name):
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    return call.args[position] if position < len(call.args) else named.get(name)


def values(module, node):
    """The strings that an expression can be, followed back through parameters, constants and the fields of classes."""
    match node:
        case None:
            return set()
        case ast.Constant(value=str(value)):
            return {value}
        case ast.IfExp():
            return values(module, node.body) | values(module, node.orelse)
        case ast.Name():
            found = passed_as(module, node) or assigned_to(module, node.id)
        case ast.Attribute(value=ast.Name(id=owner)):
            found = given_to_field(owner.capitalize(), node.attr)
        case _:
            found = set()
    assert found, f"cannot tell which kinds {ast.unparse(node)} can be, in line {node.lineno}"
    return found


def passed_as(module, name):
    """What the module's calls pass for a parameter of the function that uses the name, and its default."""
    found = set()
    for function in nodes(module, ast.FunctionDef):
        parameters = [each.arg for each in function.args.args if each.arg != "self"]
        if name.id in parameters and name in nodes(function, ast.Name):
            defaults = dict(zip(reversed(parameters), reversed(function.args.defaults), strict=False))
            found |= values(module, defaults.get(name.id))
            for call in calls(module, rf"(self\.)?{function.name}"):
                found |= values(module, argument(call, parameters.index(name.id), name.id))
    return found


def assigned_to(module, name):
    assignments = [each for each in nodes(module, ast.Assign) if ast.unparse(each.targets[0]) == name]
    return {value for each in assignments for value in values(module, each.value)}


def given_to_field(class_name, field):
    found = set()
    for definition in (each for module in modules().values() for each in nodes(module, ast.ClassDef)):
        if definition.name == class_name:
            position = [each.target.id for each in nodes(definition, ast.AnnAssign)].index(field)
            for module in modules().values():
                for call in calls(module, class_name):
                    found |= values(module, argument(call, position, field))
    return found


def kinds_in(module):
    """The kinds that a module warns of, notes as a warning or counts as a problem."""
    notes = [call for call in calls(module, r".*journal\.note") if "WARNING" in ast.unparse(call)]
    kinds = [argument(call, 0, "kind") for call in calls(module, r".*journal\.warn") + notes]
    kinds += [
        each.slice for each in nodes(module, ast.Subscript) if ast.unparse(each.value).endswith("journal.problems")
    ]
    return {value for kind in kinds for value in values(module, kind)}


def quotations():
    return re.findall(r'"([^"]+)"', PAGE)


def test_each_kind_has_one_row_and_each_row_a_kind():
    kinds = {kind for module in modules().values() for kind in kinds_in(module)}
    assert sorted(re.findall(r"(?m)^\| `([\w-]+)` \|", PAGE)) == sorted(kinds)


def test_each_warning_outside_the_journal_is_quoted():
    messages = [
        "".join(strings(call.args[0]))
        for path, module in modules().items()
        if path.relative_to(SOURCE).parts[0] not in OUTSIDE_THE_CONTROLLER
        for call in calls(module, r".*(log|logger|getLogger\(.*\))\.(warning|error|exception)")
    ]
    worded = [message for message in messages if " " in message]  # "%s" passes on a text from elsewhere
    assert len(worded) > 10
    assert [message for message in worded if not any(words in message for words in quotations())] == []


def test_what_the_page_quotes_is_in_the_source():
    texts = "\n".join(text for module in modules().values() for text in strings(module))
    assert len(quotations()) > 50
    assert [words for words in quotations() if words not in texts] == []
