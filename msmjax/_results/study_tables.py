"""A study's tables: rows by scenario, then method, then sample size, then cell."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from msmjax._backend.active import Array
from msmjax._inference.cohort import Labels
from msmjax._inference.replicate_summary import quantiles
from msmjax._results import measures
from msmjax._results.study_statistics import Outcome, StatisticsByName
from msmjax._studies.cells import StudyCells, curve_numbers
from msmjax._studies.procedure import Procedure
from msmjax._studies.totals import SUMS, UNCERTAINTY, Totals


@dataclass(frozen=True, eq=False, init=False)
class Family:
    """The methods that estimate the same in one scenario, and what they gave at each size."""

    # The columns that name the scenario.
    design: Labels
    methods: list[str]
    title: str
    labels: dict[str, Array]
    axis: str
    width: Float[np.ndarray, " cell"]
    outcomes: list[Outcome]
    # Of each method.
    levels: list[float]
    tested: list[Bool[np.ndarray, " cell"]]
    has_limits: bool
    is_test: bool

    def __init__(
        self,
        design: Labels,
        methods: list[str],
        procedures: Sequence[Procedure],
        cells: StudyCells,
        truth: Float[np.ndarray, " cell"],
        totals: Mapping[int, Totals],
        replicates: int,
    ) -> None:
        """It keeps no code of the user's, so that a study can be pickled."""
        is_test, errors = procedures[0].is_test, [x for x in procedures if x.options.se]
        vars(self).update(
            {name: getattr(cells, name) for name in ("title", "labels", "axis", "width")},
            design=design,
            methods=methods,
            outcomes=[Outcome(n, own, truth, replicates) for n, own in totals.items()],
            levels=[procedure.options.level for procedure in procedures],
            has_limits=bool(errors) and not is_test,
            tested=[
                np.broadcast_to(is_test or (x.has_wald_test & bool(x.options.se)), truth.shape)
                for x in procedures
            ],
            is_test=is_test,
        )

    @property
    def has_tests(self) -> bool:
        return bool(np.any(self.tested))

    def stacked(
        self, tables: Sequence[StatisticsByName], labels: Mapping[str, Array] | None = None
    ) -> pd.DataFrame:
        """From a table for each size. Rows run through the methods, the sizes, and the labels."""
        labels = self.labels if labels is None else labels
        shape = (len(self.methods), len(tables), len(next(iter(labels.values()), [None])))
        method, size, row = np.indices(shape).reshape(3, -1)
        columns = {name: pd.Index([value]).repeat(len(row)) for name, value in self.design.items()}
        columns["method"] = pd.Index(self.methods)[method]
        columns["n"] = np.array([outcome.n for outcome in self.outcomes])[size]
        columns |= {name: values[row] for name, values in labels.items()}
        columns |= {name: np.stack([t[name] for t in tables], 1).ravel() for name in tables[0]}
        return pd.DataFrame(columns, copy=False)

    def pointwise(self) -> pd.DataFrame:
        shown = {"limits": self.has_limits, "tests": self.has_tests}
        return self.stacked([outcome.pointwise(**shown) for outcome in self.outcomes])

    def integrated(self) -> pd.DataFrame:
        labels = {name: values for name, values in self.labels.items() if name != self.axis}
        curve, uncertain = curve_numbers(self.labels, self.axis), None
        first = np.unique(curve, return_index=True)[1]
        if self.has_limits:
            at_s = self.axis == "time" and self.labels["time"] == self.labels.get("s")
            uncertain = ~np.broadcast_to(at_s, curve.shape)
        tables = [outcome.integrated(curve, self.width, uncertain) for outcome in self.outcomes]
        return self.stacked(tables, {name: values[first] for name, values in labels.items()})

    def oscillation_limits(self, level: float) -> pd.DataFrame:
        levels, tables = np.array([[1 - level, 1 + level]]) / 2, []
        for outcome in self.outcomes:
            kept = map(outcome.totals.column, range(len(self.methods)))
            limits = np.stack([quantiles(estimates, levels) for estimates in kept])
            tables.append({"lower": limits[..., 0], "upper": limits[..., 1]})
        return self.stacked(tables)

    def estimates(self, *, with_truth: bool = False) -> pd.DataFrame:
        """Of the data sets that were kept."""
        totals = [outcome.totals for outcome in self.outcomes]
        names = ["estimate", *(x for x in UNCERTAINTY if "band" not in x or totals[0].has(x))]
        methods = range(len(self.methods))
        tables = [
            {x: np.stack([own.column(k, x).T.ravel() for k in methods]) for x in names}
            for own in totals
        ]
        truth = self.outcomes[0].truth
        replicate, row = np.divmod(np.arange(tables[0]["estimate"].shape[1]), len(truth))
        labels = {"replicate": replicate} | {name: x[row] for name, x in self.labels.items()}
        return self.stacked(tables, labels | ({"truth": truth[row]} if with_truth else {}))

    @cached_property
    def rows(self) -> list[tuple]:
        """What each cell estimates, whichever method does so."""
        named = [[(name, x) for x in values] for name, values in self.labels.items()]
        return [(self.title, *row) for row in zip(*named, strict=True)]


class _Part(NamedTuple):
    """One method at one sample size."""

    totals: Totals
    method: int

    def sums(self, cells: Array | slice = slice(None)) -> dict[str, Array]:
        return {name: self.totals.of(name)[self.method][cells] for name in SUMS}

    def kept(self, name: str = "estimate") -> Float[np.ndarray, "data cell"]:
        return self.totals.column(self.method, name).T


def _references(
    family: Family, method: str, scenario: Sequence[Family], order: Sequence[str]
) -> Iterator[tuple[Family, int, Array, Array]]:
    """For each cell the first method in `order` that has it: its family and its place there, and
    the positions of those cells in both families."""
    left = dict(enumerate(family.rows))
    for name in order:
        (other,) = (x for x in scenario if name in x.methods)
        place = {row: k for k, row in enumerate(other.rows)}
        if pairs := [(k, place[row]) for k, row in left.items() if row in place]:
            here, there = np.transpose(pairs)
            yield other, other.methods.index(name), here, there
            left = {k: row for k, row in left.items() if row not in place}
        if name == method or not left:
            return


def performance(family: Family, scenario: Sequence[Family], order: Sequence[str]) -> pd.DataFrame:
    """`scenario` has all families of its scenario. Methods early in `order` are the references."""
    tables, has_bands = [], any(x.totals.of("bands").any() for x in family.outcomes)
    references = [list(_references(family, name, scenario, order)) for name in family.methods]
    for size, outcome in enumerate(family.outcomes):
        each = []
        for method, others in enumerate(references):
            own = _Part(outcome.totals, method)
            table = measures.measures(own.sums(), outcome.truth, outcome.replicates)
            if family.has_limits:
                failed = ~np.isfinite(own.kept())
                lower, upper = (np.where(failed, np.nan, own.kept(x)) for x in ("lower", "upper"))
                table |= measures.bias_eliminated_coverage(lower, upper, table["mean"])
            for other, place, here, there in () if family.is_test else others:
                first = _Part(other.outcomes[size].totals, place)
                pairs = (
                    own.sums(here),
                    first.sums(there),
                    own.kept()[:, here],
                    first.kept()[:, there],
                )
                for name, values in measures.relative_precision(*pairs).items():
                    table[name][here] = values
            if has_bands:
                sums = own.sums()
                covered = sums["band_covered"] + 0 * outcome.truth
                table |= measures.share_of("band_coverage", covered, sums["bands"])
            each.append(table)
        tables.append({name: np.stack([table[name] for table in each]) for name in each[0]})
    return family.stacked(tables)


def joint_power(
    scenario: Sequence[Family], methods: Sequence[str], alpha: float | Sequence[float] | None
) -> Iterator[dict[str, object]]:
    """A row for each sample size."""
    places = [(x, x.methods.index(name)) for name in methods for x in scenario if name in x.methods]
    own = np.repeat([1 - x.levels[k] for x, k in places], [x.tested[k].sum() for x, k in places])
    levels = own if alpha is None else np.ravel(alpha)
    in_range = levels.dtype.kind == "f" and ((levels > 0) & (levels < 1)).all()
    if len(levels) not in (1, len(own)) or not in_range:
        raise ValueError(
            f"alpha={alpha!r} must be one number between 0 and 1, or one for each of "
            f"{len(own)} tests."
        )
    for size, outcome in enumerate(scenario[0].outcomes):
        each = [x.outcomes[size].totals.column(k, "p_value")[x.tested[k]] for x, k in places]
        rejects = levels + 1e-12 >= np.vstack(each).T
        row: dict[str, object] = {**scenario[0].design, "n": outcome.n, "replicates": len(rejects)}
        for name, hits in (("all", rejects.all(axis=1)), ("any", rejects.any(axis=1))):
            row |= measures.share_of(name, hits.sum(), np.array(len(rejects)))
        yield {name: x.item() if isinstance(x, np.ndarray) else x for name, x in row.items()}


def by_scenario(families: Sequence[Family]) -> list[list[Family]]:
    return [list(own) for _, own in groupby(families, lambda family: id(family.design))]


def joined(
    families: Sequence[Family], frames: Sequence[pd.DataFrame], methods: Sequence[str]
) -> pd.DataFrame:
    """The families' frames as one. A label is missing for the methods that do not have it."""
    if len(frames) == 1:
        return frames[0]
    labels = dict.fromkeys(name for family in families for name in family.labels)
    columns = dict.fromkeys(name for frame in frames for name in frame)
    first = [x for x in (*families[0].design, "method", "n", "replicate", *labels) if x in columns]
    # Where some are missing, states that are whole numbers would turn into floats.
    partly = {name for name in labels for frame in frames if name not in frame}
    pieces = []
    by_family = dict(zip(families, frames, strict=True))
    for scenario in by_scenario(families):
        for name in methods:
            for frame in (by_family[x] for x in scenario if name in x.methods):
                own = {k: "Int64" for k in partly if k in frame and frame[k].dtype.kind == "i"}
                pieces.append(frame[frame["method"] == name].astype(own))
    return pd.concat(pieces, ignore_index=True)[[*dict.fromkeys([*first, *columns])]]
