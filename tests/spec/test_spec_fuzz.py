"""Whatever is written, `check` gives a result or a coded error. FUZZ_EXAMPLES=5000 makes a longer search."""

import copy
import os
import warnings
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import modelspec
from modelspec.build.distribution_calls import DISTRIBUTIONS
from modelspec.formula.functions import ALONG_AN_AXIS, FUNCTIONS, OPERATORS, OVER_AXES
from modelspec.spec.reading import read_tree
from modelspec.spec.tree import scalars, to_python

VALID = Path(__file__).parents[1] / "valid"
fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 60)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


def with_whole_paths(tree):
    if isinstance(tree, dict):
        return {key: with_whole_paths(value) for key, value in tree.items()}
    return str(VALID / tree) if isinstance(tree, str) and tree.endswith(".csv") else tree


SPECS = {path.stem: with_whole_paths(to_python(read_tree(path))) for path in sorted(VALID.glob("*.yaml"))}


def survives(spec):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            modelspec.load(spec).check()
    except modelspec.SpecError as error:
        assert error.faults and all(fault.place for fault in error.faults), error
        assert str(error)


@pytest.mark.parametrize("name", SPECS)
def test_the_specs_that_are_mutated_are_valid(name):
    assert modelspec.load(SPECS[name]).check().warnings == []


WORDS = "0 1 -1 0.5 1e300 2000-02 n p q t pi inf time year month season site size a b 'a' winter d.y d.x predicted"
CALLABLE = [*FUNCTIONS, *OVER_AXES, *ALONG_AN_AXIS, *DISTRIBUTIONS]


def grown(parts):
    arguments = st.lists(parts, max_size=3).map(", ".join)
    axes = st.sampled_from(["", "site=", "size=", "time=", "month=", "year="])
    return st.one_of(
        st.builds("{}({})".format, st.sampled_from(CALLABLE), arguments),
        st.builds("({} {} {})".format, parts, st.sampled_from([*OPERATORS, "^"]), parts),
        st.builds("{}[{}{}]".format, parts, axes, parts),
    )


formulas = st.recursive(st.sampled_from(WORDS.split()), grown, max_leaves=6)
scribbles = st.text("()[],=<>!+-*/^.'\"`$ 019eantλ\n", max_size=12)


@fuzz
@given(formulas | scribbles, st.sampled_from(["q", "r", "initial", "next", "noise", "key", "as", "when", "value"]))
def test_formulas(formula, role):
    plain = {"q": "flat()", "r": "p", "initial": "1", "next": "n + r", "noise": "normal(predicted, 1)", "key": "d.y"}
    text = plain | {"as": "normal(sum(n, size), q + 1)", "when": "1", "value": "0.5", role: formula}
    spec = {
        "modelspec": 1,
        "engine": "ipm",
        "time": {"from": "2000-01", "to": "2000-03", "step": "month"},
        "axes": {"site": ["a", "b"], "size": {"from": 0, "to": 2, "bins": 2}},
        "data": {"d": str(VALID / "months.csv")},
        "parameters": {"p[site]": [1, 2], "q[site]": text["q"]},
        "values": {"q": text["value"]},
        "rates": {"r": text["r"]},
        "states": {"n[site, size]": {key: text[key] for key in ("initial", "next", "noise")}},
        "observe": {text["key"]: {"as": text["as"], "when": text["when"]}},
    }
    survives(spec)


def entries(tree):
    """Each (container, key) in a tree."""
    for key in range(len(tree)) if isinstance(tree, list) else tree if isinstance(tree, dict) else ():
        yield tree, key
        yield from entries(tree[key])


ODD = [None, "", [], {}, [[]], 0, -1, 1e30, 0.5, "x", "$f", {"$f": {}}, {"else": 1}, "1..2", "flat()", True, "a[", "/"]
KEYS = sorted({str(text) for spec in SPECS.values() for text in scalars(spec) if len(str(text)) < 30} | {"else", ""})


def mutated(random):
    spec = copy.deepcopy(random.choice(list(SPECS.values())))
    for _ in range(random.randint(1, 2)):
        places = list(entries(spec))
        (holder, key), (other, other_key) = random.choice(places), random.choice(places)
        change = random.choice(["remove", "odd", "graft", "word", "wrap", "rename", "add"])
        if change == "remove":
            del holder[key]
        elif change in ("rename", "add") and isinstance(holder, dict):
            holder[random.choice(KEYS)] = holder.pop(key) if change == "rename" else copy.deepcopy(other[other_key])
        elif change == "wrap":
            holder[key] = random.choice([[holder[key]], {random.choice(KEYS): holder[key]}])
        else:
            choices = {"odd": ODD, "word": KEYS}.get(change, [other[other_key]])
            holder[key] = copy.deepcopy(random.choice(choices))
    return spec


@fuzz
@given(st.randoms(use_true_random=True))
def test_specs_changed_in_structure(random):
    survives(mutated(random))


@fuzz
@given(
    st.sampled_from(list(SPECS)), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3) | scribbles.map(str.encode)
)
def test_files_changed_in_their_bytes(tmp_path_factory, name, where, removed, inserted):
    data, file = yaml.safe_dump(SPECS[name], sort_keys=False).encode(), tmp_path_factory.getbasetemp() / "fuzzed.yaml"
    start = int(where * len(data))
    file.write_bytes(data[:start] + inserted + data[start + removed :])
    survives(file)
