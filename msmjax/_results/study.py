"""The result of a simulation study."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, get_args

import numpy as np
import pandas as pd

from msmjax._base.checks import check_choice
from msmjax._base.choices import StudyPlot, StudyStatistic
from msmjax._base.errors import FitWarning, listed, warn
from msmjax._inference.groups import describe
from msmjax._results import measure_plots
from msmjax._results.measures import MEASURES
from msmjax._results.result import MOST_PRINTED_ROWS, Result
from msmjax._results.study_plots import plot_statistic, plot_study
from msmjax._results.study_tables import Family, by_scenario, joined, joint_power, performance
from msmjax._results.zip_plot import plot_zip

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_PRINTED = ("truth", "mean", "bias", "empirical_se", "model_se", "coverage", "band_coverage")
_PRINTED += ("power", "failed")  # type: ignore[assignment]


def _findings(family: Family, has_analyses: bool) -> list[str]:
    notes, unknown = [], np.isnan(family.outcomes[0].truth)
    if unknown.all() and not has_analyses:
        notes.append("The scenario has no truth here, so errors and coverage are NaN.")
    elif unknown.any() and has_analyses and not family.is_test:
        notes.append(
            f"{', '.join(family.methods)}: the truth is unknown in {unknown.sum():,} of "
            f"{len(unknown):,} cells, so their bias and coverage are NaN. Give truth= for them."
        )
    undefined, degenerate = "undefined at some point in up to", "a presmoothing fit fell back in"
    failed = "one did not converge, and the raw flags were used, in"
    if has_analyses:
        undefined = "a cell has no estimate in up to"
        degenerate, failed = "a fit was degenerate in", "one did not converge in"
    for outcome in family.outcomes:
        fewest = outcome.totals.of("defined").min(axis=1)
        for name, defined, fits in zip(family.methods, fewest, outcome.totals.fits, strict=True):
            counts = {undefined: outcome.replicates - int(defined)}
            counts |= {degenerate: fits[0], failed: fits[1]}
            if found := [f"{what} {count:,}" for what, count in counts.items() if count]:
                where = describe({**family.design, "n": outcome.n})
                notes.append(f"{name}, {where}: {'; '.join(found)} data sets.")
            if fits[1]:
                warn(notes[-1], FitWarning)
    return notes


class Study(Result):
    """What `run_study` found. Print it, or use `performance`, `estimates`, `plot` and `save`.

    `to_frame`, `integrated` and `oscillation_limits` are for curves. In their tables, a column that
    ends in `_se` is a Monte Carlo standard error.
    """

    def __init__(
        self,
        families: Sequence[Family],
        methods: Sequence[str],
        notes: Sequence[str],
        level: float,
        keeps_all: bool,
        has_analyses: bool,
    ) -> None:
        self._families, self._methods, self._level = families, methods, level
        self._keeps_all, self._has_analyses = keeps_all, has_analyses
        self._design = [*families[0].design]
        title = "Simulation study of " + ", ".join(dict.fromkeys(x.title for x in families))
        findings = dict.fromkeys(note for x in families for note in _findings(x, has_analyses))
        super().__init__(title, self._table(Family.pointwise), [*notes, *findings])

    def _table(
        self, table: Callable[[Family], pd.DataFrame], families: Sequence[Family] | None = None
    ) -> pd.DataFrame:
        families = self._families if families is None else families
        return joined(families, [table(family) for family in families], self._methods)

    def performance(self, *, reference: str | None = None) -> pd.DataFrame:
        """The measures of Morris, White and Crowther (2019), with their Monte Carlo errors.

        Args:
            reference: The method with which the precision of the others is compared. By default,
                and where it lacks a cell, that is the first method which has the cell.

        Returns:
            A row per scenario, method, n and cell, with the columns of `msmjax.performance`. The
            estimate of a test is its statistic. With bands, band_coverage is the share of them
            that hold the whole true curve.
        """
        check_choice("reference", reference, (None, *self._methods))
        order = sorted(self._methods, key=lambda name: name != reference)
        scenario = {family: own for own in by_scenario(self._families) for family in own}
        return self._table(lambda family: performance(family, scenario[family], order))

    def estimates(self) -> pd.DataFrame:
        """A row per scenario, method, n, data set and cell. It needs `run_study(keep=True)`.

        The columns after the labels are estimate, std_error, lower, upper and p_value, and the
        estimate of a failed fit is NaN or infinite. A coefficient's interval is that of the log
        hazard ratio. `simulate(scenario, n=, seed=, replicate=)` gives back any one data set.
        """
        if not self._keeps_all:
            raise ValueError("The single estimates were not kept. Run the study with keep=True.")
        return self._table(Family.estimates)

    def joint_power(
        self,
        methods: str | Sequence[str] | None = None,
        *,
        alpha: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The share of data sets in which all tests reject, and in which any does.

        Args:
            methods: Those whose p-values count; by default all that have some.
            alpha: The level of significance, or one for each test in the order of the rows of
                `performance`. By default it is 1 - level.

        Returns:
            A row per scenario and n, with the columns all and any, and their Monte Carlo errors.
            A test that could not be made does not reject. Without `keep=True`, the shares are
            those among the first data sets, whose number is in the column replicates.
        """
        tested = [
            m
            for x in self._families
            for m, own in zip(x.methods, x.tested, strict=True)
            if own.any()
        ]
        chosen = tested if methods is None else [methods] if isinstance(methods, str) else methods
        if not chosen or not set(chosen) <= set(tested):
            known = listed([*dict.fromkeys(tested)], 20) or "none"
            raise ValueError(f"Joint power needs methods with p-values. The study has: {known}.")
        in_order = [name for name in self._methods if name in chosen]
        each = (joint_power(own, in_order, alpha) for own in by_scenario(self._families))
        return pd.DataFrame([row for rows in each for row in rows])

    @property
    def _curves(self) -> list[Family]:
        return [family for family in self._families if not np.isnan(family.width).all()]

    @cached_property
    def _integrated(self) -> pd.DataFrame:
        return self._table(Family.integrated, self._curves)

    def integrated(self) -> pd.DataFrame:
        """A row per curve: MSE, absolute bias, variance and L1, summed times the grid's step.

        The sum is over t, over y for gap times, or over the covariate if `given` has several
        values. `undefined` is the largest share along the curve; coverage and width are means.
        Methods that give no curves have no rows.
        """
        if not self._curves:
            axis = "time in some curve" if self._has_analyses else self._families[0].axis
            raise ValueError(f"Integrating needs at least two values of {axis}.")
        return self._integrated.copy()

    def oscillation_limits(self) -> pd.DataFrame:
        """The central `level` range of the estimates at each point, over the first data sets."""
        return self._table(lambda family: family.oscillation_limits(self._level))

    def plot(
        self,
        kind: StudyPlot | None = None,
        *,
        statistic: str | None = None,
        n: int | None = None,
        where: Mapping[str, Hashable | Sequence[Hashable]] | None = None,
        along: str | None = None,
    ) -> "Figure":
        """A figure with a panel for each curve or cell.

        Args:
            kind: "curves" draws the truth, and each method's mean and oscillation limits, along
                time. "zip" ranks the confidence intervals by how far they are from the truth.
                "lollipop", "nested-loop" and "trend" draw one measure in every scenario and at
                every n. By default: curves if all methods give the same ones, else lollipop.
            statistic: The measure, a column of `performance`: by default the bias, or the power if
                no truth is known. For curves, a column of `to_frame` to draw along time.
            n: The one sample size to show. Curves show the largest by default.
            where: The rows to show, as values of columns: {"method": "cox", "to_state": [2, 3]}.
            along: For "trend", the axis: "n" (the default), "scenario" or a factor.
        """
        sizes = [outcome.n for outcome in self._families[0].outcomes]
        if n not in (None, *sizes):
            raise ValueError(f"n={n!r} is not in the study, which has {sizes}.")
        kind = kind or ("trend" if along else "curves" if self._has_one_curve else "lollipop")
        check_choice("kind", kind, get_args(StudyPlot))
        if along is not None and kind != "trend":
            raise ValueError("along is the axis of kind='trend'. Leave it out.")
        where = {**(where or {}), **({"n": n} if n else {})}
        if kind == "curves":
            return self._plot_curves(statistic, {"n": sizes[-1]} | where)
        return self._plot_measure(kind, statistic, where, along or "n")

    @property
    def _has_one_curve(self) -> bool:
        kinds = {(family.title, *family.labels) for family in self._families}
        return not self._has_analyses or (len(kinds) == 1 and self._curves == self._families)

    def _shown(self, frame: pd.DataFrame, where: Mapping) -> tuple[pd.DataFrame, list[str]]:
        """The rows that were asked for, and the labels of their cells."""
        labels = dict.fromkeys(name for family in self._families for name in family.labels)
        for name, values in where.items():
            check_choice("where", name, (*self._design, "method", "n", *labels))
            known = listed(frame[name].dropna().unique().tolist(), 20)
            frame = frame[
                frame[name].isin(values if pd.api.types.is_list_like(values) else [values])
            ]
            if frame.empty:
                raise ValueError(f"where: no row has {name} = {values!r}. There are: {known}.")
        return frame, [name for name in labels if frame[name].notna().any()]

    def _plot_curves(self, statistic: str | None, where: Mapping) -> "Figure":
        choices = [name for name in get_args(StudyStatistic) if name in self._frame]
        if statistic not in (None, *choices):
            raise ValueError(f"statistic={statistic!r} is unknown. Use one of {choices}.")
        frame = self._frame
        if statistic is None:
            frame = frame.join(self.oscillation_limits()[["lower", "upper"]])
        frame, labels = self._shown(frame, where)
        shown = [x for x in self._families if frame["method"].isin(x.methods).any()]
        if len({(family.title, *family.labels) for family in shown}) > 1:
            raise ValueError(
                "These methods give different curves. Choose with where={'method': ...}."
            )
        axis = shown[0].axis
        keys = [name for name in (*self._design, *labels) if name != axis]
        keys = ["n", *keys] if frame["n"].nunique() > 1 else keys
        title = self.title if "n" in keys else f"{self.title}, n = {frame['n'].iloc[0]}"
        if statistic is not None:
            return plot_statistic(frame, title, axis, keys, statistic)
        return plot_study(frame, title, axis, keys, self._level)

    def _plot_measure(
        self, kind: StudyPlot, statistic: str | None, where: Mapping, along: str
    ) -> "Figure":
        factors = [*self._design, "n"]
        if kind == "zip":
            if statistic is not None:
                raise ValueError("A zip plot shows coverage alone. Leave out statistic.")
            frame, labels = self._shown(self._table(lambda x: x.estimates(with_truth=True)), where)
            keys = [name for name in (*factors, *labels) if frame[name].nunique(dropna=False) > 1]
            return plot_zip(frame, self.title, keys, self._level_of(frame))
        table, labels = self._shown(self.performance(), where)
        measure = statistic or ("bias" if table["bias"].notna().any() else "power")
        check_choice("statistic", measure, [name for name in MEASURES if name in table])
        if table[measure].notna().any():
            # A cell that never has the measure, as a curve has no power, gets no panel.
            cells = table.groupby([*labels, "method"], dropna=False, observed=True)[measure]
            table, labels = self._shown(table[cells.transform("count") > 0], {})
        what = table, self.title, measure, labels
        level = self._level_of(table) if "coverage" in measure else self._level
        if kind == "trend":
            check_choice("along", along, factors)
            return measure_plots.plot_trend(*what, along, level)
        draw = measure_plots.plot_lollipop if kind == "lollipop" else measure_plots.plot_nested_loop
        return draw(*what, factors, level)

    def _level_of(self, frame: pd.DataFrame) -> float:
        shown = set(frame["method"].unique())
        pairs = (
            pair
            for x in self._families
            if x.has_limits
            for pair in zip(x.methods, x.levels, strict=True)
        )
        if len(levels := {level for name, level in pairs if name in shown}) > 1:
            raise ValueError(
                "These methods have different levels. Choose with where={'method': ...}."
            )
        return next(iter(levels), self._level)

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        if self._has_analyses:
            table = self.performance()
            hidden = [x for x in table.loc[:, "truth":] if x not in _PRINTED]
            text, footer = Result("", table.drop(columns=hidden))._printed()
            text = text.astype(object).mask(table.loc[text.index, text.columns].isna(), "")
            return text, [*footer, "performance() has every measure, with Monte Carlo errors."]
        if len(self._frame) <= MOST_PRINTED_ROWS or not self._curves:
            table, footer = Result("", _brief(self._frame))._printed()
            return table, [*footer, "to_frame() or --out adds the Monte Carlo errors."]
        table, _ = Result("", _brief(self._integrated))._printed()
        return table, [
            f"Integrated over {self._curves[0].axis}: {len(table):,} of {len(self._integrated):,} "
            "curves. integrated() has all, with Monte Carlo errors, and to_frame() each point."
        ]


def _brief(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[[name for name in frame if not name.endswith("_se")]]
