"""The time-homogeneous Markov model."""

from collections.abc import Hashable, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from msmjax._analyses.options import check_choice, check_level
from msmjax._analyses.regression.design import Matrix
from msmjax._analyses.regression.equations import (
    Formulas,
    Reference,
    arrow,
    build_equations,
    find_edge,
    formulas_by_edge,
    used_columns,
)
from msmjax._analyses.regression.markov_fitting import maximise_likelihood
from msmjax._analyses.regression.markov_result import BASELINE, Intensities, MarkovModel
from msmjax._analyses.regression.reporting import (
    coefficient_frame,
    describe_errors,
    fit_warning,
    is_robust,
    no_events,
    refuse_collinear,
    sandwich,
)
from msmjax._analyses.regression.spells import (
    Spells,
    exact_spells,
    people_and_weights,
    subjects_of,
    visit_spells,
)
from msmjax._errors import DataError, DataWarning, listed, warn
from msmjax._kernels.graph import Edge, Graph
from msmjax._kernels.intensities import Intervals
from msmjax._tables.histories import Histories
from msmjax._tables.read import read
from msmjax._tables.stays import CENSORED, opens


def _allowed(data: Histories, transitions: Sequence[Any] | None, panel: bool) -> Graph:
    size = len(data.states)
    if transitions is None:
        return Graph(size, data.edges if panel else data.stay_edges)
    names = [transitions] if isinstance(transitions, str) else transitions
    every = list(permutations(range(size), 2))
    return Graph(size, tuple(sorted({find_edge(name, data.states, every) for name in names})))


def _timed_states(data: Histories, graph: Graph, names: Sequence[Hashable] | None) -> list[int]:
    if names is None:
        return list(graph.absorbing)
    known = {str(data.states[state]): state for state in graph.absorbing}
    wanted = [str(name) for name in np.atleast_1d(np.array(names, object))]
    if unknown := [name for name in wanted if name not in known]:
        raise DataError(
            f"exact_entry: {listed(unknown)} is not an absorbing state. "
            f"Those are: {listed(list(known)) or 'none'}."
        )
    return [known[name] for name in wanted]


def _intervals(
    data: Histories, spells: Spells, graph: Graph, panel: bool, timed: Sequence[int]
) -> Intervals:
    target = np.where(spells.target == CENSORED, spells.source, spells.target)
    possible = np.eye(graph.size, dtype=bool)
    for h, j in graph.pairs if panel else graph.edges:
        possible[h, j] = True
    if (bad := ~possible[spells.source, target]).any():
        move = spells.source[bad][0], target[bad][0]
        same = (spells.source == move[0]) & (target == move[1])
        raise DataError(
            f"The move {arrow(data.states, move)} of {subjects_of(data, spells)(same)} cannot "
            "happen under the transitions given. Add it to them, or correct the data."
        )
    length = spells.exit - np.maximum(spells.start, 0)
    if not length.any():
        raise DataError("Nobody is followed for any length of time. Add the later visits.")
    fields: list[Any] = [spells.source, target, length, np.isin(spells.target, timed)]
    return Intervals(*fields, graph, panel)  # type: ignore[call-arg]


def _standardised(name: str, terms: list[str], matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The terms after a column of ones, and the map from their coefficients to the plain ones."""
    centre = np.where(np.ptp(matrix, axis=0) > 0, matrix.mean(axis=0), matrix[0])
    centred = matrix - centre
    spread = np.sqrt((centred**2).mean(axis=0))
    spread[spread == 0] = 1
    x = centred / spread
    # The diagonal of R is what is left of each column after the earlier ones.
    left = np.zeros(len(terms))
    left[: len(x)] = np.abs(np.diag(np.linalg.qr(x, mode="r")))
    refuse_collinear(name, terms, x.T @ x, left < 1e-6 * np.sqrt(len(x)))
    back = np.diag(np.append(1, 1 / spread))
    back[0, 1:] = -centre / spread
    return np.column_stack([np.ones(len(x)), x]), back


def _crude_log_rate(intervals: Any, weights: np.ndarray, edge: Edge) -> float:
    """As if every move were seen. A tenth of an event keeps it finite."""
    here = weights * (intervals.source == edge[0])
    time = here @ intervals.length or weights @ intervals.length
    return float(np.log(max(here @ (intervals.target == edge[1]), 0.1) / time))


def homogeneous_markov(
    data: Any,
    formula: Formulas = "1",
    *,
    observed: str = "auto",
    transitions: Sequence[Any] | None = None,
    exact_entry: Sequence[Hashable] | None = None,
    reference: Reference | None = None,
    se: str = "auto",
    level: float = 0.95,
) -> MarkovModel:
    """Constant intensities with covariates, by maximum likelihood (Kalbfleisch and Lawless 1985).

    Args:
        data: `Histories`, or anything that `read` takes.
        formula: the covariates of the log intensities, as in `cox`.
        observed: "exact" if every move was seen when it happened, or "panel" if states were seen
            at visits only. "auto" is panel for the `visits` layout.
        transitions: the moves that can happen in an instant, such as `["1->2", (2, 3)]`. By
            default those in the data, which for panel data include jumps over unseen states.
        exact_entry: for panel data, the absorbing states whose time of entry is exact, as the
            day of death is. By default all of them; `[]` for none.
        reference, se, level: as in `cox`.

    Returns:
        A fit whose frame is that of `cox`, with one more term, "baseline", whose hazard_ratio is
        the intensity when all other terms are 0. It has `intensities`, `sojourn_times` and
        `predict`.

    >>> import msmjax as msm
    >>> fit = msm.homogeneous_markov(msm.datasets.colon())
    >>> fit.sojourn_times().to_frame()["estimate"].round().tolist()
    [2563.0, 595.0]
    """
    from scipy.linalg import block_diag

    check_choice("observed", observed, ("auto", "exact", "panel"))
    check_level(level)
    data = read(data)
    robust, panel = is_robust(se, data), data.panel if observed == "auto" else observed == "panel"
    if exact_entry is not None and not panel:
        raise ValueError(
            "exact_entry applies to panel data. Leave it out, or use observed='panel'."
        )
    if data.instant_moves and panel:
        raise DataError(
            "Panel data cannot have two moves at one instant. Read the data with same_time= "
            "(--same-time): a number to add to the later time, or 'drop'."
        )
    if data.instant_moves:
        warn(
            f"{data.instant_moves:,} subjects make two moves at one instant, which count as one "
            "jump to the later state. To change that, read the data with same_time=.",
            DataWarning,
        )
    graph, states = _allowed(data, transitions, panel), data.states
    formulas = formulas_by_edge(data, graph.edges, formula)
    spells = visit_spells(data) if panel else exact_spells(data, used_columns([*formulas.values()]))
    timed = _timed_states(data, graph, exact_entry)
    _intervals(data, spells, graph, panel, timed)
    spells = spells.where(np.isin(spells.source, graph.transient))

    # Between visits a subject may pass through any state that it can reach.
    rows, notes = {}, []
    for h, j in graph.edges:
        before = [k for k in graph.transient if h in graph.reachable(k)] if panel else [h]
        here = np.isin(spells.source, before)
        if here.any() and (panel or (spells.target[here] == j).any()):
            rows[h, j] = here
        else:
            notes.append(no_events(arrow(states, (h, j))))
    if not rows:
        raise DataError("Nobody moves to another state, so there is no transition to model.")
    equations = build_equations(data, spells, {e: formulas[e] for e in rows}, rows, reference)
    intervals = _intervals(data, spells, Graph(graph.size, tuple(rows)), panel, timed)
    weights = np.prod(people_and_weights(data), axis=0)[spells.subject]
    matrices, maps, start, means = [], [], [], []
    for edge, equation in equations.items():
        x, back = _standardised(arrow(states, edge), equation.design.terms, equation.matrix)
        matrices.append(np.zeros((len(weights), x.shape[1])))
        matrices[-1][rows[edge]] = x
        maps.append(back)
        start += [_crude_log_rate(intervals, weights, edge), *np.zeros(x.shape[1] - 1)]
        first = opens(equation.spells.subject) * weights[rows[edge]]
        means.append((first @ equation.matrix / first.sum())[None])
    found = maximise_likelihood(intervals, matrices, weights, np.array(start))

    back, covariance = block_diag(*maps), found.inverse_information
    if robust:
        covariance = sandwich(data, spells.subject, found.scores(), covariance)
    coef, covariance = back @ found.parameters, back @ covariance @ back.T
    labels = [(e, term) for e in equations for term in (BASELINE, *equations[e].design.terms)]
    unsure = found.undetermined | (not found.converged)
    if not found.converged:
        notes.append(
            fit_warning(
                "The fit did not converge, so its values are not estimates. "
                "Use fewer transitions or terms."
            )
        )
    elif unsure.any():
        names = [f"{labels[k][1]} in {arrow(states, labels[k][0])}" for k in np.flatnonzero(unsure)]
        notes.append(
            fit_warning(
                f"The coefficient of {listed(names, 10)} is infinite, or the data does not "
                "determine it: the likelihood is flat there, as when a transition or a category "
                "has no events. Its value is where the search stopped. Use fewer transitions or "
                "terms."
            )
        )
    frame = coefficient_frame(
        [(states[h], states[j], term) for (h, j), term in labels],
        coef,
        np.where(unsure, np.nan, np.sqrt(np.abs(np.diag(covariance)))),
        level,
    )
    frame.loc[frame["term"] == BASELINE, "p_value"] = np.nan
    how = "exact times"
    if panel:
        exact = listed([states[state] for state in timed])
        how = f"panel data, exact times of entry to {exact}" if timed else "panel data"
    designs = [equation.design for equation in equations.values()]
    covariance = covariance if found.converged else np.nan * covariance
    return MarkovModel(
        f"Time-homogeneous Markov model, {how}",
        frame,
        [
            describe_errors(data, robust, level),
            f"Log-likelihood {found.log_likelihood:.3f}",
            *notes,
        ],
        found.log_likelihood,
        Intensities(states, intervals.graph, designs, means, coef, covariance, unsure),
        level,
        float(spells.exit.max()),
    )
