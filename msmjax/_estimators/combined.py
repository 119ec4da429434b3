"""Statistics made of others, so that one compiled call gives all the rows of an analysis."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Generic

from jaxtyping import Float

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._base.choices import Transform
from msmjax._core.endpoints import stopped
from msmjax._core.sample import Sample, Weights
from msmjax._core.statistic import Curve, Gradient, Interval, Prepared, Statistic, Values

# Each group's prepared data, and which subjects belong to it.
Groups = list[tuple[Prepared, Float[Array, "subject 1"]]]


def _end_to_end(each: Iterable[list[Array]], axis: int = 0) -> list[Array]:
    return [xp.concatenate(parts, axis=axis) for parts in zip(*each, strict=True)]


class InTurn(Statistic[list[Prepared]], Generic[Prepared]):
    """Statistics with the same curves and `n_points` each, whose points follow one another."""

    statistics: list[Statistic[Prepared]]
    n_points: int = field(static=True)

    def prepare(self, sample: Sample) -> list[Prepared]:
        return [statistic.prepare(sample) for statistic in self.statistics]

    def values(self, data: list[Prepared], weights: Weights) -> Values:
        each = [x.values(own, weights) for x, own in zip(self.statistics, data, strict=True)]
        status = reduce(xp.bitwise_or, (found.status for found in each))
        return Values(_end_to_end(found.curves for found in each), status)

    def variance(self, data: list[Prepared], counts: Weights) -> list[Curve]:
        pairs = zip(self.statistics, data, strict=True)
        return _end_to_end(x.variance(own, counts) for x, own in pairs)

    def gradient(self, data: list[Prepared], weights: Weights, points: Array) -> list[Gradient]:
        pairs, every = zip(self.statistics, data, strict=True), xp.arange(self.n_points)
        whole = _end_to_end((x.gradient(own, weights, every) for x, own in pairs), axis=1)
        return [gradient[:, points] for gradient in whole]


class Stopped(Statistic[Prepared]):
    """`statistic` of histories that end on first entering one of `states`."""

    statistic: Statistic[Prepared]
    states: tuple[int, ...] = field(static=True)

    def prepare(self, sample: Sample) -> Prepared:
        return self.statistic.prepare(stopped(sample, self.states))

    def values(self, data: Prepared, weights: Weights) -> Values:
        return self.statistic.values(data, weights)

    def variance(self, data: Prepared, counts: Weights) -> list[Curve]:
        return self.statistic.variance(data, counts)

    def gradient(self, data: Prepared, weights: Weights, points: Array) -> list[Gradient]:
        return self.statistic.gradient(data, weights, points)


class InGroups(Statistic[Groups], Generic[Prepared]):
    """The curves of `statistic` in one group after another; with `versus`, their differences from
    those of that group. A group is a mask, so that its size may vary between data sets."""

    statistic: Statistic[Prepared]
    # The covariate that holds each subject's group, counted from 0.
    by: str = field(static=True)
    n_groups: int = field(static=True)
    versus: int | None = field(static=True)

    def prepare(self, sample: Sample) -> Groups:
        masks = [sample.weight * (sample.covariates[self.by] == k) for k in range(self.n_groups)]
        return [(self.statistic.prepare(replace(sample, weight=x)), x[:, None] > 0) for x in masks]

    def _contrasts(self, each: list[list[Array]], sign: int) -> list[Array]:
        if self.versus is None:
            return [curve for curves in each for curve in curves]
        reference, others = each[self.versus], each[: self.versus] + each[self.versus + 1 :]
        return [x + sign * y for curves in others for x, y in zip(curves, reference, strict=True)]

    def values(self, data: Groups, weights: Weights) -> Values:
        each, statuses = [], []
        for own, mask in data:
            curves, status = self.statistic.values(own, weights * mask)
            anyone = (weights * mask).sum(axis=0, keepdims=True) > 0
            each.append([xp.where(anyone, curve, xp.nan) for curve in curves])
            statuses.append(status)
        return Values(self._contrasts(each, -1), reduce(xp.bitwise_or, statuses))

    def variance(self, data: Groups, counts: Weights) -> list[Curve]:
        return self._contrasts([self.statistic.variance(x, counts * mask) for x, mask in data], 1)

    @property
    def has_interval(self) -> bool:
        return self.statistic.has_interval and self.versus is None

    def plug_in_interval(
        self, data: Groups, counts: Weights, ci: Transform, level: float
    ) -> list[Interval]:
        each = (self.statistic.plug_in_interval(x, counts * mask, ci, level) for x, mask in data)
        return [interval for intervals in each for interval in intervals]

    def gradient(self, data: Groups, weights: Weights, points: Array) -> list[Gradient]:
        each = [
            [mask * x for x in self.statistic.gradient(own, weights * mask, points)]
            for own, mask in data
        ]
        return self._contrasts(each, -1)
