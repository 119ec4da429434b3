"""Cox models for the transitions."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax._api.regression.cox_findings import Observation
from msmjax._api.regression.cox_prediction import predict_transitions, prediction_options
from msmjax._api.regression.patients import NewData
from msmjax._backend.active import Array, computing, xp
from msmjax._backend.choice import choose_backend
from msmjax._base.checks import check_choice, check_level
from msmjax._base.choices import (
    Backend,
    CoxKind,
    CoxTies,
    Form,
    Missing,
    ModelError,
    Resampling,
    Transform,
)
from msmjax._base.errors import DataWarning, warn
from msmjax._base.tolerances import TIME_TOLERANCE
from msmjax._core.graph import Edge, Graph
from msmjax._core.sample import checked_weights
from msmjax._core.statistic import cells_of
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import check_recording, people_of
from msmjax._data.read import Source, read
from msmjax._data.stays import is_among
from msmjax._data.times import merge_near_ties
from msmjax._models.collinearity import report_aliasing
from msmjax._models.cox_fitting import (
    CoxProblem,
    FittedCox,
    fit_transition,
    report_fit,
)
from msmjax._models.cox_regression import CoxData, CoxRegression
from msmjax._models.equations import (
    ANY_STATE,
    Formulas,
    Reference,
    arrow,
    build_equations,
    columns_of,
    formulas_by_edge,
    time_dependent_formulas,
    used_columns,
)
from msmjax._models.formula import Formula
from msmjax._models.omissions import at_risk_only, with_covariates
from msmjax._models.reporting import describe_errors, is_robust
from msmjax._models.spells import Spells, count_moves, exact_spells, sampling_weights, subjects_of
from msmjax._results.coefficients import Coefficients, coefficient_frame
from msmjax._results.estimates import Estimates

_TITLES = {
    "markov": "Cox Markov model (clock forward)",
    "semi-markov": "Cox semi-Markov model (clock reset)",
    "time-dependent": "Cox model with the state as a time-dependent covariate",
}


class CoxModel(Coefficients):
    """A fit from `cox`. Print it, or use `to_frame`, `plot`, `predict`, `refit` and `save`.

    Attributes:
        ids: the subjects that the model was fitted to, in the order of `refit`'s weights.
    """

    def __init__(
        self,
        title: str,
        frame: pd.DataFrame,
        notes: list[str],
        follow_up: Observation,
        model: CoxKind,
        fits: dict[Edge, FittedCox],
    ) -> None:
        super().__init__(title, frame, notes, sum(fit.log_likelihood for fit in fits.values()))
        self._follow_up, self._model, self._fits = follow_up, model, fits
        self.ids = follow_up.data.ids

    def refit(self, weights: ArrayLike | None = None) -> Float[Array, " term"]:
        """The column `coef` under other weights, as a JAX array, for `jit`, `vmap` and `grad`.

        Args:
            weights: a case weight for each subject of `ids`, which multiplies any count or weight
                in the data. The derivative is exact where they are positive.

        Returns:
            The coefficients in the order of the frame's rows. One that the frame lacks is NaN, and
            so are those of a fit that does not converge.
        """
        data, fits = self._follow_up.data, list(self._fits.values())
        weights = checked_weights(weights, np.ones(len(data)))
        spells = [fit.problem.equation.spells for fit in fits]
        sampling = [sampling_weights(data, own) for own in spells]
        whole = [x * people_of(data)[own.subject] for x, own in zip(sampling, spells, strict=True)]
        rows = CoxData.of(fits, np.arange(len(data)), sampling, whole)
        # Case weights do not change how many events are tied.
        case_weight = rows.spells.sampling_weight * weights[rows.subject]
        cases = replace(rows.spells, sampling_weight=case_weight)
        found = cells_of(CoxRegression(), rows._replace(spells=cases), weights)
        pairs = zip(fits, found.reshape(len(fits), -1), strict=True)
        each = [xp.where(np.isnan(fit.coef), np.nan, own[: len(fit.coef)]) for fit, own in pairs]
        return xp.concatenate(each)

    @checks_keywords
    def predict(
        self,
        new_data: NewData = None,
        *,
        s: ArrayLike = 0,
        times: ArrayLike | None = None,
        form: Form = "product",
        entered: float | None = None,
        n_paths: int | None = None,
        se: Literal["auto", "bootstrap", "influence", "none"] | None = "auto",
        ci: Literal["auto", "percentile", "basic", Transform] = "auto",
        level: float = 0.95,
        cluster: str | None = None,
        resampling: Resampling = "ordinary",
        n_boot: int | None = None,
        seed: int = 0,
        chunk_size: int | None = None,
        max_memory: float | str = "2GB",
        backend: Backend = "auto",
    ) -> Estimates:
        """P(s, t) for each new patient, whose covariates keep the values given.

        Args:
            new_data: a row per patient: a frame, a mapping of columns or a file. A column `id`
                names the patients. A model without covariates needs none.
            s: one or several starting times.
            times: the values of t. By default every jump after s, or for the semi-Markov model
                100 even steps to the end of follow-up.
            form: "product" multiplies the steps I + dA, and without covariates is the
                Aalen-Johansen estimate. "exponential" multiplies their matrix exponentials, as R's
                `survfit` does for a Cox model, and suits patients at high risk in small data.
            entered: for the semi-Markov model, when the state held at s was entered. By default
                at s, or at 0 for a state with no way in.
            n_paths: for the semi-Markov model, the paths simulated from each state; 10,000.
            se: "bootstrap", which refits the model in every replicate, "influence" or None. "auto"
                is the bootstrap, or influence with `cluster` and no `n_boot`. The semi-Markov
                model and the exponential form take only the ordinary bootstrap.
            ci: percentile (the ordinary bootstrap's default), basic, linear, log, log-log (the
                default otherwise) or cloglog.
            cluster, resampling: as in `transition_probabilities`.
            level, n_boot, seed, chunk_size, max_memory, backend: as in `transition_probabilities`.

        Returns:
            A result whose frame has patient, the covariates, s, time, from_state, to_state,
            estimate, std_error, lower, upper and at_risk, the subjects under observation in
            from_state just before the time. After simulation it also has mc_error, the Monte Carlo
            standard error of the estimate.
        """
        options, paths = prediction_options(self._model, locals())
        fitted = self._follow_up, self._fits
        return predict_transitions(*fitted, new_data, s, times, entered, paths, form, options)


def _clock_reset(data: Histories, graph: Graph, spells: Spells) -> Spells:
    """Instants since the state was entered."""
    has_way_in = np.array([bool(graph.origins(state)) for state in range(graph.size)])
    unknown = np.isnan(spells.entered) & has_way_in[spells.source]
    entered = np.nan_to_num(spells.entered)
    if unknown.any():
        warn(
            f"The records of {subjects_of(data, spells)(unknown)} begin after time 0, in a state "
            "that may have been entered earlier. The reset clock starts at their first record. If "
            "you know the earlier history, add it, with a column 'truncation'.",
            DataWarning,
        )
        first_record = np.searchsorted(data.records.subject, spells.subject[unknown])
        entered[unknown] = data.records.entry[first_record]
    # Differences that are equal on paper can differ in their last bits.
    durations = np.concatenate([np.maximum(spells.start - entered, 0), spells.exit - entered])
    start, exit = merge_near_ties(durations, TIME_TOLERANCE).reshape(2, -1)
    return spells._replace(start=np.where(np.isinf(spells.start), -np.inf, start), exit=exit)


def _rows(graph: Graph, spells: Spells, edges: Iterable[Edge]) -> dict[Edge, np.ndarray]:
    """The spells at risk of each transition."""
    return {
        e: is_among(spells.source, graph.transient if e[0] == ANY_STATE else e[:1]) for e in edges
    }


def _time_dependent(
    data: Histories, graph: Graph, text: Formulas
) -> tuple[Histories, dict[Edge, Formula]]:
    """The data with the covariate `state`, and a formula for each absorbing state."""
    formulas = time_dependent_formulas(columns_of(data), graph, data.records.source, text)
    state = pd.Categorical.from_codes(data.records.source, pd.Index(data.states))
    return replace(data, varying=data.varying.assign(state=state)), formulas


@checks_keywords
def cox(
    data: Source,
    formula: Formulas = "1",
    *,
    model: CoxKind = "markov",
    ties: CoxTies = "efron",
    reference: Reference | None = None,
    missing: Missing | None = None,
    se: ModelError = "auto",
    level: float = 0.95,
    backend: Backend = "auto",
) -> CoxModel:
    """Proportional hazards regression for each transition (Andersen et al. 1993, chapter VII).

    Args:
        data: `Histories`, or anything that `read` takes.
        formula: the covariates, such as "rx + sex + log(age)". A mapping gives transitions their
            own, as in `{"1->2": "rx", (2, 3): "age"}`; the rest get that of the key "*", or none.
        model: "markov" (time since the origin), "semi-markov" (time since the state was entered)
            or "time-dependent" (the hazard of absorption, with the covariate `state`).
        ties: "efron" or "breslow".
        reference: the reference category of some columns, such as `{"rx": "Obs"}`.
        missing: "drop" leaves out, with a warning, what lacks a covariate; "error" refuses it. By
            default it is as the data was read, which is "error" unless `read` was told otherwise.
        se: "model" or "robust". "auto" is robust under sampling weights, else model-based.
        level: the confidence level.
        backend: as in `transition_probabilities`.

    Returns:
        A fit whose frame has from_state, to_state, term, coef, std_error, hazard_ratio, the
        ratio's limits lower and upper, and p_value. Its `predict` gives transition probabilities.

    >>> import msmjax as msm
    >>> fit = msm.cox(msm.datasets.colon(), "rx + sex + age", reference={"rx": "Obs"})
    >>> fit.to_frame()["hazard_ratio"][:2].round(2).tolist()  # of recurrence, Lev and Lev+5FU
    [0.99, 0.6]
    """
    check_choice("model", model, tuple(_TITLES))
    check_choice("ties", ties, get_args(CoxTies))
    check_level(level)
    histories = read(data, missing=missing)
    robust = is_robust(se, histories)
    graph = histories.graph
    if model == "time-dependent":
        histories, formulas = _time_dependent(histories, graph, formula)
    else:
        formulas = formulas_by_edge(histories, graph.edges, formula)
    spells = exact_spells(histories, used_columns(list(formulas.values())))
    usable = at_risk_only(histories, spells, graph)
    rows = _rows(graph, usable.spells, formulas)
    histories, spells, left_out = with_covariates(usable, formulas, rows)
    clocked = _clock_reset(histories, graph, spells) if model == "semi-markov" else spells
    rows = _rows(graph, spells, formulas)
    equations = build_equations(histories, clocked, formulas, rows, reference)
    left_out = [*left_out, *check_recording(histories)]
    states: list[Hashable] = [*histories.states, "any"]
    fits, events = {}, []
    work = max(x.matrix.size + len(x.matrix) for x in equations.values()) / 5
    chosen = choose_backend(backend, work)
    for edge, equation in equations.items():
        problem = CoxProblem.of(equation, edge[1], ties)
        with computing(chosen):
            fits[edge] = fit_transition(histories, problem, robust)
        moves = count_moves(histories, equation.spells, problem.event)
        events.append(f"{moves:,} for {arrow(states, edge)}")
    labels = [(states[h], states[j], x) for h, j in fits for x in equations[h, j].design.terms]
    coef, std_error = np.hstack([(fit.coef, fit.std_error) for fit in fits.values()])
    frame = coefficient_frame(labels, coef, std_error, level)
    notes = [describe_errors(histories, spells, robust, level), f"Events: {', '.join(events)}"]
    notes += left_out
    notes += report_aliasing(states, equations, {edge: fit.aliasing for edge, fit in fits.items()})
    notes += [note for edge, fit in fits.items() for note in report_fit(fit, arrow(states, edge))]
    title = f"{_TITLES[model]}, {ties.title()} ties"
    return CoxModel(title, frame, notes, Observation(histories, spells, left_out), model, fits)
