"""The figures that set variants side by side, against eigenvectors and closed forms."""

import numpy as np
import pytest
from support import load

import modelspec

TWO_AXES = """
    modelspec: 1
    engine: matrix
    axes:
      age: {from: 1, to: 3}
      patch: [wet, dry]
    parameters:
      survival[patch]: [0.6, 0.3]
      $litter:
        3: {bonus: 1}
    rates:
      extra: {$litter: {3: bonus, else: 0}}
    states:
      n[age, patch]: {initial: 1}
    transitions:
      live: {from: n, rate: survival, to: {age: age + 1}}
      breed:
        from: n
        kind: reproduction
        rate: ($litter + extra) * (age - 1)
        to: {age: 1, patch: {wet: 0.25, dry: 0.75}}
    grid: {factors: {litter: [1, 3]}}
"""
MEANS = """
    modelspec: 1
    axes: {site: [north, south]}
    data:
      plots: {file: plots.csv, rows: plot}
    parameters:
      $means:
        shared: {mean: flat()}
        by_site: {"mean[site]": flat()}
    observe:
      plots.y: normal(mean[site=plots.site], 2)
    grid: {factors: {means: [shared, by_site]}}
"""
PLOTS = "site,y\nnorth,1\nnorth,3\nsouth,10\nsouth,14\n"


def by_hand(litter):
    """The four quantities of the figure, each on (age, patch)."""
    survival = np.kron(np.eye(3, k=-1), np.diag([0.6, 0.3]))
    births = np.outer([0.25, 0.75, 0, 0, 0, 0], litter * np.repeat([0, 1, 2], 2))
    (rates, right), (others, left) = np.linalg.eig(survival + births), np.linalg.eig((survival + births).T)
    w, v = right[:, rates.real.argmax()].real, left[:, others.real.argmax()].real
    elasticities = [v @ part * w / (v @ w) / rates.real.max() for part in (survival, births)]
    return [each.reshape(3, 2) for each in (w / w.sum(), v / v.sum(), *elasticities)]


def test_structure_sums_each_variant_over_the_other_axis(tmp_path):
    panels = np.reshape(load(tmp_path, TWO_AXES).plot("structure").axes, (4, 2))
    for line, litter in enumerate([1, 4]):
        for (by_age, by_patch), expected in zip(panels, by_hand(litter)):
            np.testing.assert_allclose(by_age.lines[line].get_ydata(), expected.sum(axis=1), atol=1e-9)
            np.testing.assert_allclose(by_patch.lines[line].get_ydata(), expected.sum(axis=0), atol=1e-9)


def test_structure_is_not_drawn_where_it_would_repeat_the_stable_figure():
    assert "structure" not in modelspec.load("loggerhead").figures()


def test_the_size_only_oysters_show_moores_shares_above_the_top():
    stable = modelspec.load("pacific-oyster-size-only").plot("structure").axes[0]
    assert [text.get_text() for text in stable.texts] == ["62.2% above the top", "1.8% above the top"]


def test_a_shared_parameter_stands_beside_its_cells(tmp_path):
    results = load(tmp_path, MEANS, plots=PLOTS).sweep(method="mle", jobs=1)
    (panel,) = results.plot("across-variants").axes
    assert [label.get_text() for label in panel.get_xticklabels()] == ["all", "north", "south"]
    by_site, shared = panel.lines
    np.testing.assert_allclose(by_site.get_ydata(), [np.nan, 2, 12], rtol=1e-5)
    np.testing.assert_allclose(shared.get_ydata(), [7, np.nan, np.nan], rtol=1e-5)
    assert panel.collections[1].get_segments()[0][:, 1] == pytest.approx([7 - 1.96, 7 + 1.96], abs=1e-3)
