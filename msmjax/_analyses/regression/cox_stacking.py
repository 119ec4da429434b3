"""The Cox models of all transitions in arrays of one shape, with the units to resample."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from msmjax._analyses.cohort import canonical_order, units_of
from msmjax._analyses.regression.cox_fitting import FittedCox
from msmjax._batch.capacity import reserve
from msmjax._batch.keys import seed_words
from msmjax._batch.units import Units
from msmjax._estimators.cox_prediction import Hazards, Refits
from msmjax._tables.histories import Histories


def stacked(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> Any:
    """The arrays along a new first axis, each padded with zeros to `shape`."""
    result = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for layer, array in zip(result, arrays, strict=True):
        layer[tuple(map(slice, array.shape))] = array
    return result


def fitted_models(fits: Sequence[FittedCox]) -> tuple[Hazards, Units]:
    """The fit as it stands. It takes no weights, so one unit will do."""
    n_terms = max(len(fit.coef) for fit in fits)
    n_slots = reserve("jumps", [max(len(fit.hazard) for fit in fits)], slack=400)
    fields: list[Any] = [
        stacked([fit.coefficients for fit in fits], (n_terms,)),
        stacked([fit.hazard for fit in fits], n_slots),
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
    order = canonical_order(data, totals)
    position = np.empty(len(data), np.int32)
    position[order] = np.arange(len(data))
    sizes = [len(data), max(map(len, subjects)), max(len(fit.hazard) for fit in fits)]
    n_subjects, n_rows, n_slots = reserve("refits", sizes, slack=500)
    n_terms = max(len(fit.coef) for fit in fits)
    units = units_of(data, order, n_subjects, seed_words(seed, 0), "float64")
    weight = None if units.weight is None else units.weight[position]
    rows = [problem.rows(n_rows, n_slots, n_terms, weight) for problem in problems]
    # From the far side of an infinite coefficient, Newton's method would not find its way back.
    starts = [fit.coefficients * np.isfinite(fit.coef).all() for fit in fits]
    refits = Refits(
        jax.tree.map(lambda *layers: np.stack(layers), *rows),
        stacked([position[subject] for subject in subjects], (n_rows,)),
        stacked(starts, (n_terms,)),
        stacked([np.ones(len(start), bool) for start in starts], (n_terms,)),
    )
    return refits, units
