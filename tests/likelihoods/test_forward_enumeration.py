"""The sum over discrete quantities against brute force: its value, its gradient, and what it says was hidden."""

import numpy as np
import pytest
from discrete_cases import CASES
from state_space import model_of
from support import load

from modelspec.equations.point import starting_point
from modelspec.likelihoods.forward.likelihood import ForwardLikelihood
from modelspec.likelihoods.table import choose_likelihood

QUICK = {"zero_inflated_n_mixture", "crossed_effects", "dynamic_occupancy"}
EVERY_CASE = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
DRAWS = 400


def cells_of(model, smoother, point, name, random=None):
    """The mean of a parameter's cells or of a state's; or, given `random`, a draw of them."""
    if name in model.parameters:
        values = smoother.effect_draw(point, random) if random else smoother.effect_means(point)
        return values[[each.parameter == name for each in model.discrete_effects for _ in each.names]]
    unknown = {each.variable: np.full(each.start.shape, np.nan) for each in model.discrete_effects}
    path = (smoother.path(point | unknown, random) if random else smoother.mean_path(point))[name]
    return (path[1:] if model.clock.census == "end" else path[:-1]).ravel()


@pytest.mark.parametrize("name", EVERY_CASE)
def test_the_sum_equals_brute_force(tmp_path, name):
    a, b = np.random.default_rng(list(CASES).index(name)).uniform(0.3, 0.8, 2).round(3)
    case = CASES[name](np.random.default_rng(1), a, b)
    loglik, choices, probabilities = case.enumerated()
    spec = load(tmp_path, case.spec, **case.tables)
    found = spec.loglik()
    assert found.integrated_by == "exact"
    assert found.loglik == pytest.approx(loglik, abs=1e-9)

    model = model_of(spec)
    likelihood, point = choose_likelihood(model), starting_point(model)
    assert isinstance(likelihood, ForwardLikelihood)
    density, position = likelihood.density(), likelihood.coordinates.of(point)
    _, gradient = density.value_and_gradient(position)
    assert density.terms().sum() == pytest.approx(loglik, abs=1e-9)
    assert len(density.terms()) == len(likelihood.term_labels())
    differences = [
        (density.value(position + step) - density.value(position - step)) / 2e-5 for step in 1e-5 * np.eye(2)
    ]
    assert gradient == pytest.approx(differences, abs=1e-7)

    smoother, random = likelihood.smoother(), np.random.default_rng(2)
    for quantity, of_choice in case.reported.items():
        values = np.array([np.ravel(of_choice(choice)) for choice in choices])
        assert cells_of(model, smoother, point, quantity) == pytest.approx(probabilities @ values, abs=1e-8)

        # The draws are joint ones, so the products of pairs of cells have the right means too.
        draws = np.array([cells_of(model, smoother, point, quantity, random) for _ in range(DRAWS)])
        products = values[:, :, None] * values[:, None, :]
        expected = np.tensordot(probabilities, products, 1)
        errors = np.sqrt(np.tensordot(probabilities, (products - expected) ** 2, 1) / DRAWS)
        assert (np.abs(draws.T @ draws / DRAWS - expected) <= 4.5 * errors + 2 / DRAWS).all()
