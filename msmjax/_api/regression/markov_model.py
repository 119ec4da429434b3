"""The time-homogeneous Markov model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import get_args

import numpy as np

from msmjax._api.regression.markov_result import BASELINE, Intensities, MarkovModel
from msmjax._backend.active import computing
from msmjax._backend.choice import choose_backend
from msmjax._base.checks import check_choice, check_level
from msmjax._base.choices import Backend, Missing, ModelError, Observed
from msmjax._base.errors import listed
from msmjax._core.graph import Edge, Graph
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import people_of
from msmjax._data.read import Source, read
from msmjax._data.stays import observed_edges, opens
from msmjax._models.collinearity import Aliasing, report_aliasing, standardised
from msmjax._models.constant_rates import ConstantRates, Optimum, RateData, maximise_likelihood
from msmjax._models.design import Matrix
from msmjax._models.equations import (
    Equation,
    Formulas,
    MoveName,
    Reference,
    arrow,
    build_equations,
    formulas_by_edge,
    used_columns,
)
from msmjax._models.intensities import Intervals
from msmjax._models.markov_data import (
    allowed_graph,
    announce_exact_entry,
    check_instant_moves,
    check_moves,
    informative_rows,
    intervals_between,
    timed_states,
)
from msmjax._models.omissions import at_risk_only, with_covariates
from msmjax._models.reporting import describe_errors, fit_warning, is_robust, no_events, sandwich
from msmjax._models.spells import Spells, exact_spells, sampling_weights, visit_spells
from msmjax._results.coefficients import coefficient_frame


def _standardised(matrix: Matrix, aliased: np.ndarray) -> tuple[Matrix, Matrix]:
    """A column of ones and the terms that are not aliased, and the map from their coefficients to
    the plain ones of all terms."""
    x, centre, spread = standardised(matrix)
    back = np.diag(np.append(1, 1 / spread))
    back[0, 1:] = -centre / spread
    return np.column_stack([np.ones(len(x)), x[:, ~aliased]]), back[:, np.append(True, ~aliased)]


def _crude_log_rate(intervals: Intervals, weights: np.ndarray, edge: Edge) -> float:
    """As if every move were seen. A tenth of an event keeps it finite."""
    here = weights * (intervals.source == edge[0])
    time = here @ intervals.length or weights @ intervals.length
    return float(np.log(max(here @ (intervals.target == edge[1]), 0.1) / time))


def _fit(
    data: Histories,
    spells: Spells,
    intervals: Intervals,
    equations: Mapping[Edge, Equation],
    rows: Mapping[Edge, np.ndarray],
    aliasings: Mapping[Edge, Aliasing],
    robust: bool,
) -> tuple[Intensities, Optimum]:

    weights = people_of(data)[spells.subject] * sampling_weights(data, spells)
    matrices, maps, start, means = [], [], [], []
    for edge, equation in equations.items():
        x, back = _standardised(equation.matrix, aliasings[edge].aliased)
        matrices.append(np.zeros((len(weights), x.shape[1])))
        matrices[-1][rows[edge]] = x
        maps.append(back)
        start += [_crude_log_rate(intervals, weights, edge), *np.zeros(x.shape[1] - 1)]
        first = opens(equation.spells.subject) * weights[rows[edge]]
        means.append((first @ equation.matrix / first.sum())[None])
    edges = [k for k, matrix in enumerate(matrices) for _ in matrix.T]
    rates = RateData(intervals, np.hstack(matrices).T, spells.subject, weights, tuple(edges))
    found = maximise_likelihood(rates, np.array(start))
    back = np.block([[x if x is y else np.zeros((len(x), y.shape[1])) for y in maps] for x in maps])
    covariance = found.inverse_information
    if robust:
        covariance = sandwich(data, spells, (rates.terms * found.gradient[edges]).T, covariance)
    fitted = np.concatenate([np.append(True, ~one.aliased) for one in aliasings.values()])
    undetermined = np.zeros(len(fitted), bool)
    undetermined[fitted] = found.undetermined | (not found.converged)
    covariance = back @ covariance @ back.T * (1 if found.converged else np.nan)
    designs = [equation.design for equation in equations.values()]
    fit = back @ found.parameters, covariance, undetermined, back @ found.flat_directions
    refitting = ConstantRates(found.parameters), rates, np.where(fitted[:, None], back, np.nan)
    aliased = list(aliasings.values())
    model = Intensities(data.states, intervals.graph, designs, means, *fit, aliased, refitting)
    return model, found


def _trouble(found: Optimum, model: Intensities, names: Sequence[str]) -> list[str]:
    if not found.converged:
        return ["The fit did not converge, so its values are not estimates. Use fewer terms."]
    if flat := [name for name, bad in zip(names, model.undetermined, strict=True) if bad]:
        return [
            f"The coefficient of {listed(flat, 10)} is infinite, or the data does not determine "
            "it: the likelihood is flat there, as when a transition or a category has no events. "
            "Its value is where the search stopped. Use fewer transitions or terms."
        ]
    return []


@checks_keywords
def homogeneous_markov(
    data: Source,
    formula: Formulas = "1",
    *,
    observed: Observed = "auto",
    transitions: Sequence[MoveName] | None = None,
    exact_entry: Sequence[Hashable] | None = None,
    reference: Reference | None = None,
    missing: Missing | None = None,
    se: ModelError = "auto",
    level: float = 0.95,
    backend: Backend = "auto",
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
            day of death is. `[]` is for none. By default all of them, with a warning.
        reference, missing, se, level, backend: as in `cox`.

    Returns:
        A fit whose frame is that of `cox`, with one more term, "baseline", whose hazard_ratio is
        the intensity when all other terms are 0. It has `intensities`, `sojourn_times`,
        `predict` and `refit`.

    >>> import msmjax as msm
    >>> fit = msm.homogeneous_markov(msm.datasets.colon())
    >>> fit.sojourn_times().to_frame()["estimate"].round().tolist()
    [2580.0, 594.0]
    """
    check_choice("observed", observed, get_args(Observed))
    check_level(level)
    data = read(data, missing=missing)
    robust, panel = is_robust(se, data), data.panel if observed == "auto" else observed == "panel"
    if exact_entry is not None and not panel:
        raise ValueError("exact_entry applies to panel data. Drop it, or use observed='panel'.")
    recording = check_instant_moves(data, panel)
    graph, states = allowed_graph(data, transitions, panel), data.states
    formulas = formulas_by_edge(data, graph.edges, formula)
    spells = visit_spells(data) if panel else exact_spells(data, used_columns([*formulas.values()]))
    timed = timed_states(data, graph, exact_entry)
    usable = at_risk_only(data, spells, graph, panel)
    check_moves(data, usable.spells, graph, panel)
    rows = informative_rows(usable.spells, graph, panel)
    data, spells, left_out = with_covariates(usable, formulas, rows)
    rows = informative_rows(spells, graph, panel)
    intervals = intervals_between(spells, Graph(graph.size, tuple(rows)), panel, timed)
    equations = build_equations(data, spells, {e: formulas[e] for e in rows}, rows, reference)
    aliasings = {edge: Aliasing.in_matrix(one.matrix) for edge, one in equations.items()}
    left_out = [*left_out, *recording]
    collinear = report_aliasing(states, equations, aliasings)
    if panel and exact_entry is None:
        announce_exact_entry(data, spells, timed)
    work = len(spells.subject) * (graph.size**2 * len(rows) / 50 if panel else 0.2)
    with computing(choose_backend(backend, work)):
        model, found = _fit(data, spells, intervals, equations, rows, aliasings, robust)

    labels = [(e, term) for e in equations for term in (BASELINE, *equations[e].design.terms)]
    aliased = np.concatenate([np.append(False, one.aliased) for one in aliasings.values()])
    std_error = np.sqrt(np.abs(np.diag(model.covariance)))
    named = [(states[h], states[j], term) for (h, j), term in labels]
    std_error = np.where(aliased | model.undetermined, np.nan, std_error)
    frame = coefficient_frame(named, np.where(aliased, np.nan, model.coef), std_error, level)
    frame["p_value"] = frame["p_value"].where(frame.duplicated(["from_state", "to_state"]))
    notes = [describe_errors(data, spells, robust, level)]
    notes += [f"Log-likelihood {found.log_likelihood:.3f}", *left_out, *collinear]
    if panel and transitions is None and graph.edges == observed_edges(data.records, len(states)):
        notes.append("Every change seen between two visits is a transition; see transitions=.")
    notes += [no_events(arrow(states, edge)) for edge in graph.edges if edge not in rows]
    names = [f"{term} in {arrow(states, edge)}" for edge, term in labels]
    notes += map(fit_warning, _trouble(found, model, names))
    how = "panel data" if panel else "exact times"
    if panel and timed:
        how += f", exact times of entry to {listed([states[state] for state in timed])}"
    title, end = f"Time-homogeneous Markov model, {how}", float(spells.exit.max())
    return MarkovModel(
        title, frame, notes, found.log_likelihood, model, level, end, left_out, data.ids
    )
