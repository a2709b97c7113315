"""Rules of the source that keep it readable and easy to extend, and that no linter checks."""

import ast
from collections import Counter

from support import ROOT

from modelspec.build.engines import ENGINES
from modelspec.inference.methods import METHODS
from modelspec.likelihoods.table import LIKELIHOODS

SOURCE = ROOT / "src" / "modelspec"
NODES = [
    (path.relative_to(SOURCE).as_posix(), node)
    for path in sorted(SOURCE.rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    if isinstance(node, ast.ClassDef | ast.Compare | ast.MatchValue)
]
CLASSES = [(module, node) for module, node in NODES if isinstance(node, ast.ClassDef)]

# Each table, and the names of its entries.
TABLES = {
    "build/engines/__init__.py": set(ENGINES),
    "inference/methods.py": set(METHODS),
    "likelihoods/table.py": {kind.integrated_by for kind in LIKELIHOODS},
}
# Comparisons with a word that is also the name of an entry, and what the word means there.
OTHER_MEANINGS = {
    ("build/loaded_spec.py", "mar"): "the section of a spec",
    ("build/trial.py", "age"): "the axis",
    ("spec/validation.py", "mar"): "the section of a spec",
    ("workflows/forecast/projection.py", "age"): "the axis",
    ("workflows/sweep/planning.py", "matrix"): "the key of a transition",
}


def words_compared(node):
    """The strings that a comparison or a `case` tests for, alone or in a collection that is written out."""
    operands = [node.left, *node.comparators] if isinstance(node, ast.Compare) else [node.value]
    items = [item for operand in operands for item in getattr(operand, "elts", [operand])]
    return {item.value for item in items if isinstance(item, ast.Constant) and isinstance(item.value, str)}


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for _, node in CLASSES)
    assert counts["Posterior"] == 1
    assert [(module, node.name) for module, node in CLASSES if counts[node.name] > 1] == []


def test_every_class_has_a_docstring():
    assert [(module, node.name) for module, node in CLASSES if not ast.get_docstring(node)] == []


def test_only_its_table_tests_the_name_of_an_engine_a_method_or_a_likelihood():
    """Any other module asks for a property that the table declares, so that a new entry works everywhere."""
    found = {
        (module, word)
        for module, node in NODES
        if not isinstance(node, ast.ClassDef)
        for word in words_compared(node)
        for table, names in TABLES.items()
        if word in names and module != table
    }
    assert found == set(OTHER_MEANINGS)
