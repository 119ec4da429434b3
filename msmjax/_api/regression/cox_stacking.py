"""The Cox models of all transitions in arrays of one shape, with the units to resample."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from msmjax._backend.capacity import reserve
from msmjax._backend.keys import seed_words
from msmjax._base.choices import Form
from msmjax._data.histories import Histories
from msmjax._inference.cohort import canonical_order, units_of
from msmjax._inference.resampler import Units
from msmjax._models.cox_fitting import FittedCox
from msmjax._models.cox_prediction import Hazards, Refits


def stacked(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> Any:
    """The arrays along a new first axis, each padded with zeros to `shape`."""
    result = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for layer, array in zip(result, arrays, strict=True):
        layer[tuple(map(slice, array.shape))] = array
    return result


def fitted_models(fits: Sequence[FittedCox], form: Form) -> tuple[Hazards, Units]:
    """The fit as it stands. It takes no weights, so one unit will do."""
    n_terms = max(len(fit.coef) for fit in fits)
    n_slots = reserve("jumps", [max(fit.n_slots for fit in fits)], slack=400)
    fields: list[Any] = [
        stacked([fit.coefficients for fit in fits], (n_terms,)),
        stacked([fit.baselines[form] for fit in fits], n_slots),
        np.array([fit.offset for fit in fits], float),
        np.zeros(len(fits), np.int32),
    ]
    return Hazards(*(x[..., None] for x in fields)), Units.of(1, 1, None, None, seed_words(0))


def refitted_models(data: Histories, fits: Sequence[FittedCox], seed: int) -> tuple[Refits, Units]:
    problems = [fit.problem for fit in fits]
    subjects = [problem.equation.spells.subject for problem in problems]
    # Subjects with equal histories are told apart by their terms, so that row order is no matter.
    totals = [
        np.bincount(subject, column, len(data))
        for subject, problem in zip(subjects, problems, strict=True)
        for column in problem.equation.matrix.T
    ]
    own_weights = None
    if data.record_weight is not None:
        relative = data.record_weight / data.record_weight.max()
        own_weights = [relative[problem.equation.spells.record] for problem in problems]
        totals += [
            np.bincount(subject, weight * problem.equation.spells.exit, len(data))
            for subject, weight, problem in zip(subjects, own_weights, problems, strict=True)
        ]
    order = canonical_order(data, totals)
    position = np.empty(len(data), np.int32)
    position[order] = np.arange(len(data))
    sizes = [len(data), max(map(len, subjects)), max(fit.n_slots for fit in fits)]
    n_subjects, n_rows, n_slots = reserve("refits", sizes, slack=500)
    n_terms = max(len(fit.coef) for fit in fits)
    units = units_of(data, order, n_subjects, seed_words(seed, 0), "float64")
    rows = []
    for k, problem in enumerate(problems):
        weight = None if units.weight is None else units.weight[position[subjects[k]]]
        weight = weight if own_weights is None else weight * own_weights[k]
        rows.append(problem.rows(n_rows, n_slots, n_terms, weight))
    # From the far side of an infinite coefficient, Newton's method would not find its way back.
    starts = [fit.coefficients * ~np.isinf(fit.coef).any() for fit in fits]
    refits = Refits(
        jax.tree.map(lambda *layers: np.stack(layers), *rows),
        stacked([position[subject] for subject in subjects], (n_rows,)),
        stacked(starts, (n_terms,)),
        stacked([~fit.aliasing.aliased for fit in fits], (n_terms,)),
        None if own_weights is None else stacked(own_weights, (n_rows,)),
    )
    return refits, units
