"""Rules of the design that no import contract can hold."""

import ast
from collections import Counter
from string import Formatter

from sae_dist.job import METHODS
from sae_dist.models.transforms.table import TRANSFORMS
from tests.support.paths import ROOT

NODES = [
    (path.relative_to(ROOT / "sae_dist").as_posix(), node)
    for path in sorted((ROOT / "sae_dist").rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
]
MAKE_NOTICES = ("warn", "warn_once", "Notice")


def compared_with(names):
    """The files that compare something with one of these names."""
    return {
        file
        for file, node in NODES
        if isinstance(node, ast.Compare)
        for side in (node.left, *node.comparators)
        for each in getattr(side, "elts", [side])
        if isinstance(each, ast.Constant) and each.value in names
    }


def test_no_class_name_is_used_twice():
    names = Counter(node.name.lstrip("_") for _, node in NODES if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_tests_a_methods_name():
    assert compared_with({"parametric"})  # the search does find such tests
    assert compared_with(set(METHODS)) == set()


def test_nothing_tests_a_transformations_name():
    # Other keys have the values "none" and "log" too.
    assert compared_with(set(TRANSFORMS) - {"none", "log"}) == set()


def test_every_warning_has_a_fixed_template_and_a_value_for_each_field():
    calls = [
        (file, node)
        for file, node in NODES
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", getattr(node.func, "id", "")) in MAKE_NOTICES
        and ast.unparse(node.func) != "warnings.warn"
        and node.args
    ]
    assert len(calls) > 100
    for file, call in calls:
        where, template = f"{file}:{call.lineno}", call.args[0]
        assert not isinstance(template, ast.JoinedStr | ast.BinOp), where
        given = {keyword.arg for keyword in call.keywords}
        if isinstance(template, ast.Constant) and None not in given:
            parts = Formatter().parse(template.value)
            fields = {field.partition("[")[0] for _, field, _, _ in parts if field}
            # A file's reading supplies its own name.
            supplied = {"file"} if "reading." in ast.unparse(call.func) else set()
            assert fields - supplied == given, where
