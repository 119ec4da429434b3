"""What follows from constant intensities, with limits by the delta method."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from msmjax._api.regression.patients import (
    CHART,
    Patients,
    interval_labels,
    intervals_of,
    pair_labels,
)
from msmjax._base.choices import check_level
from msmjax._base.errors import listed
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._core.graph import Graph
from msmjax._data.keywords import checks_keywords
from msmjax._inference.intervals import normal_limits
from msmjax._models.collinearity import Aliasing, reached_by
from msmjax._models.design import Design, Matrix
from msmjax._models.equations import arrow
from msmjax._models.intensities import LogRates, transition_matrices
from msmjax._models.markov_fitting import in_row_blocks
from msmjax._models.reporting import Square, Vector, fit_warning
from msmjax._results.coefficients import Coefficients
from msmjax._results.estimates import Estimates
from msmjax._results.result import Result

BASELINE = "baseline"


@dataclass(frozen=True, eq=False)
class Intensities:
    """The fitted log intensities. Each edge has its baseline, then the terms of its design."""

    states: Sequence[Hashable]
    graph: Graph
    designs: list[Design]
    # Each edge's terms, averaged over the subjects when first at risk.
    means: list[Matrix]
    # An aliased term has 0 here and in the covariance.
    coef: Vector
    covariance: Square
    undetermined: Bool[np.ndarray, " term"]
    # Changes of the coefficients that leave the likelihood as it is.
    flat_directions: Float[np.ndarray, "term direction"]
    aliasings: list[Aliasing]

    def _edges(self, patients: Patients) -> list[tuple[Matrix, slice]]:
        """Each edge's terms after a column of ones, and their place among the coefficients."""
        xs = [np.column_stack([np.ones(len(x)), x]) for x in patients.matrices]
        ends = np.cumsum([x.shape[1] for x in xs])
        return [(x, slice(end - x.shape[1], end)) for x, end in zip(xs, ends, strict=True)]

    def unsettled(self, patients: Patients) -> Bool[np.ndarray, "patient edge"]:
        """The intensities that would be others had the search stopped elsewhere."""
        shifts = [x @ self.flat_directions[own] for x, own in self._edges(patients)]
        return np.column_stack([np.linalg.norm(shift, axis=1) > 0.01 for shift in shifts])

    def of(
        self, patients: Patients
    ) -> tuple[Float[np.ndarray, "patient edge"], Float[np.ndarray, "patient edge edge"]]:
        """The log intensities and their covariance."""
        edges = self._edges(patients)
        covariance = [
            [((x @ self.covariance[own, other]) * y).sum(axis=1) for y, other in edges]
            for x, own in edges
        ]
        return np.array([x @ self.coef[own] for x, own in edges]).T, np.array(covariance).T

    @property
    def edge_undetermined(self) -> Bool[np.ndarray, " edge"]:
        ends = np.cumsum([1 + len(design.terms) for design in self.designs])
        return np.array([part.any() for part in np.split(self.undetermined, ends[:-1])])


@eqx.filter_jit
def _probabilities(
    graph: Graph, log_rates: LogRates, t: Float[Array, " row"]
) -> tuple[Float[Array, "pair row"], Float[Array, "pair edge row"]]:
    """P(t) and its derivatives in the log intensities."""
    sources, targets = zip(*graph.pairs, strict=True)

    def shifted(shift: Float[Array, " edge"]) -> tuple[Array, Array]:
        p = transition_matrices(graph, log_rates + shift[:, None], t)[sources, targets]
        return p, p

    slopes, p = jax.jacfwd(shifted, has_aux=True)(jax.numpy.zeros(len(log_rates)))
    return p, slopes.swapaxes(1, 2)


class MarkovModel(Coefficients):
    """A fit from `homogeneous_markov`. Print it, or use `to_frame`, `plot` and `save`.

    The methods take `new_data` as `cox(...).predict` does. Without it they describe a patient
    whose terms are at their means. Their `level` is that of the fit unless it is given.
    """

    def __init__(
        self,
        title: str,
        frame: pd.DataFrame,
        notes: Sequence[str],
        log_likelihood: float,
        model: Intensities,
        level: float,
        end: float,
        left_out: Sequence[str],
    ) -> None:
        super().__init__(title, frame, notes, log_likelihood)
        self._model, self._level, self._end, self._left_out = model, level, end, left_out

    def _effects(self) -> pd.DataFrame:
        return self._frame[self._frame.duplicated(["from_state", "to_state"])]

    def _patients(self, new_data: Any) -> Patients:
        if new_data is None:
            return Patients.unnamed(self._model.means)
        return Patients.of(new_data, self._model.designs)

    def _table(
        self,
        patients: Patients,
        cells: pd.DataFrame,
        estimate: np.ndarray,
        std_error: np.ndarray,
        ci: str,
        level: float | None,
        depends: Callable[[Bool[np.ndarray, "patient edge"]], np.ndarray],
    ) -> tuple[pd.DataFrame, list[str]]:
        """`depends` gives, for each patient, the cells that some of the intensities bear on."""
        check_level(level := self._level if level is None else level)
        model = self._model
        unknown, cautions = patients.unknown_hazards(model.states, model.graph, model.aliasings)
        estimate, std_error = (
            np.where(depends(unknown), np.nan, x.reshape(len(patients), -1))
            for x in (estimate, std_error)
        )
        lower, upper = normal_limits(estimate, std_error, ci, level)
        upper = upper if ci == "log" else np.minimum(upper, 1)
        columns = {"estimate": estimate, "std_error": std_error}
        frame = patients.frame(cells, columns | {"lower": np.maximum(lower, 0), "upper": upper})
        notes = [f"{100 * level:g}% {ci} limits by the delta method", *self._left_out]
        if not patients.groups and len(self._effects()):
            notes.append("Every term is at its mean over the subjects.")
        if model.undetermined.any():
            notes.append("The limits leave out the coefficients that the fit did not determine.")
        if (unsettled := model.unsettled(patients) & ~unknown).any():
            edges = [model.graph.edges[k] for k in np.flatnonzero(unsettled.any(axis=0))]
            caution = (
                f"For {patients.who(unsettled.any(axis=1))}, the data does not determine the "
                f"intensity of {listed([arrow(model.states, edge) for edge in edges])}, or puts it "
                "at 0 or infinity. These values use it as it was when the search stopped."
            )
            cautions.append(fit_warning(caution))
        return frame, notes + cautions

    @checks_keywords
    def intensities(self, new_data: Any = None, *, level: float | None = None) -> Result:
        """The rate of each transition: from_state, to_state, estimate, std_error, lower, upper."""
        model, patients = self._model, self._patients(new_data)
        log_rates, covariance = model.of(patients)
        relative = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        relative = np.where(model.edge_undetermined, np.nan, relative)
        cells = pair_labels(model.states, model.graph.edges)
        with np.errstate(over="ignore", invalid="ignore"):
            rates = np.exp(log_rates)
            table = self._table(patients, cells, rates, rates * relative, "log", level, np.asarray)
        return Result("Transition intensities", *table)

    @checks_keywords
    def sojourn_times(self, new_data: Any = None, *, level: float | None = None) -> Result:
        """The mean length of one stay in each state: state, estimate, std_error, lower, upper."""
        from scipy.special import logsumexp

        model, patients = self._model, self._patients(new_data)
        log_rates, covariance = model.of(patients)
        leaves = np.equal.outer(model.graph.transient, [h for h, _ in model.graph.edges])
        exits = np.where(leaves, log_rates[:, None], -np.inf)
        log_total = logsumexp(exits, axis=2)
        shares = np.exp(exits - log_total[..., None])
        relative = np.sqrt(np.abs(((shares @ covariance) * shares).sum(axis=2)))
        cells = pd.DataFrame({"state": [model.states[h] for h in model.graph.transient]})
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.exp(-log_total)
            table = self._table(
                patients, cells, mean, mean * relative, "log", level, lambda x: x @ leaves.T
            )
        return Result("Mean sojourn times", *table)

    @checks_keywords
    def predict(
        self,
        new_data: Any = None,
        *,
        s: ArrayLike = 0,
        times: ArrayLike | None = None,
        level: float | None = None,
    ) -> Estimates:
        """P(s, t) = exp((t − s) Q), by default at 100 even steps to the end of follow-up.

        The frame has patient, the covariates, s, time, from_state, to_state, estimate, std_error,
        lower and upper.
        """
        graph, patients = self._model.graph, self._patients(new_data)
        intervals = intervals_of(s, times, self._end)
        lengths = np.concatenate([ends - start for start, ends in intervals.items()])
        patients.check_size(len(lengths) * len(graph.pairs))
        log_rates, covariance = self._model.of(patients)
        patient, time = np.divmod(np.arange(len(patients) * len(lengths)), len(lengths))

        def block(rows: tuple[np.ndarray, np.ndarray]) -> tuple[Array, np.ndarray]:
            p, slopes = _probabilities(graph, log_rates[rows[0]].T, rows[1])  # type: ignore[arg-type]
            by_row = np.asarray(slopes).transpose(2, 0, 1)
            return p, ((by_row @ covariance[rows[0]]) * by_row).sum(axis=2).T

        p, variance = in_row_blocks(block, (patient, lengths[time]), graph.size)
        cells = interval_labels(intervals, pair_labels(self._model.states, graph.pairs))
        frame, notes = self._table(
            patients,
            cells,
            p.T,
            np.sqrt(np.abs(variance.T)),
            "log-log",
            level,
            lambda unknown: np.tile(reached_by(graph, unknown), len(lengths)),
        )
        if cells["time"].max() > self._end * WITHIN_ROUNDING:
            notes.append(
                f"Follow-up ends at {self._end:g}. Later times are an extrapolation, which takes "
                "the intensities to stay as they were."
            )
        return Estimates(
            "Predicted transition probabilities, time-homogeneous Markov model",
            frame,
            notes,
            replace(CHART, steps=False, whole_curves=times is None),
            [*patients.groups, "s"],
            [{"s": start, "replicates": 0} for start in intervals],
        )
