"""Refusing `weights` that look like numbers of sites with one history."""

from __future__ import annotations

import numpy as np

from modelspec.errors import Code, fault, listing
from modelspec.graph.evaluate import evaluate_on
from modelspec.likelihoods.forward.structure import NONE, Structure


def refuse_weights_of_groups(structure: Structure) -> None:
    """A weight repeats a value under the same hidden quantity, and equal sites would each have their own.

    So weights that are the same throughout most groups would not give the likelihood that was meant.
    """
    observations = {each.name: each for each in structure.network.model.observations}
    for terms, reach in zip(structure.observed, structure.of_observed):
        if observations[terms.name].weights is None:
            continue
        groups = reach.per_row(structure.groups)
        weights = evaluate_on(terms.weights, reach.axes).ravel()[groups != NONE]
        labels, groups = np.unique(groups[groups != NONE], return_inverse=True)
        least, greatest = np.full(len(labels), np.inf), np.zeros(len(labels))
        np.minimum.at(least, groups, weights)
        np.maximum.at(greatest, groups, weights)
        is_even = least == greatest
        if len(labels) > 1 and (is_even & (least != 1)).sum() > (~is_even).sum():
            names = listing(dict.fromkeys(f"`{quantity.name}`" for quantity in structure.network.quantities))
            cause = (
                f"the `weights` of `{terms.name}` cannot stand for several sites or individuals with one history: "
                f"they would all share one value of {names}"
            )
            hint = "Give each its own rows. For repeated visits with one result, observe their total, as a `binomial`."
            raise fault(Code.OBSERVATION, cause, observations[terms.name].place, hint)
