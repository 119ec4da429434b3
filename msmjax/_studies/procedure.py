"""What a study does with each data set: one statistic, and how its errors are found."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import Module, field
from msmjax._backend.streams import Seed, child_keys
from msmjax._base.choices import Scale
from msmjax._core.sample import Sample
from msmjax._core.statistic import Statistic
from msmjax._estimators.combined import InGroups
from msmjax._hypotheses.group_tests import GroupComparison
from msmjax._inference.options import Options
from msmjax._inference.task import Resampler, Task


class Coding(Module):
    """The position of each subject's values of some covariates among `levels`, or -1."""

    columns: tuple[str, ...] = field(static=True)
    levels: Float[Array, "level column"]

    def codes(self, covariates: dict[str, Array]) -> Int[Array, "*subject"]:
        found = xp.full(covariates[self.columns[0]].shape, -1, xp.int32)
        for code, level in enumerate(self.levels):
            same = (covariates[name] == x for name, x in zip(self.columns, level, strict=True))
            found = xp.where(reduce(xp.logical_and, same), code, found)
        return found

    def lacks(self, covariates: dict[str, np.ndarray]) -> Bool[np.ndarray, "*subject"]:
        """Who has a value that is not among the levels, which are all combinations of values."""

        def unlisted(values: np.ndarray, known: np.ndarray) -> np.ndarray:
            return reduce(
                np.logical_and, (values != x for x in np.unique(known).astype(values.dtype))
            )

        return reduce(
            np.logical_or, map(unlisted, map(covariates.__getitem__, self.columns), self.levels.T)
        )


class _WithinGroups(Resampler):
    """Each group is resampled by itself, as `by=` does."""

    groups: list[Resampler] = field(kw_only=True)

    @staticmethod
    def among(whole: Resampler, members: list[Bool[Array, " subject"]]) -> "_WithinGroups":
        def of_group(number: int, mask: Array) -> Resampler:
            people = xp.nonzero(mask, size=len(mask))[0].astype(xp.int32)  # type: ignore[call-arg]
            seed = child_keys(whole.seed, number)
            return Resampler(whole.count * mask, mask.sum(), seed, subject_of_person=people)

        groups = [of_group(k, mask & (whole.count > 0)) for k, mask in enumerate(members)]
        return _WithinGroups(whole.count, whole.n_people, whole.seed, groups=groups)

    def draw(self, numbers: Int[Array, " replicate"]) -> Int[Array, "subject replicate"]:
        return reduce(add, (group.draw(numbers) for group in self.groups))


class Recipe(Module):
    """From a simulated sample to its task, on the device."""

    statistic: Statistic
    # Which of the statistic's cells are rows of the result.
    cells: Int[Array, " cell"]
    # Covariates that are made of the scenario's, by the names under which they are read.
    codings: dict[str, Coding]
    # The coding within whose groups subjects are resampled.
    strata: str | None = field(static=True, default=None)
    cluster: str | None = field(static=True, default=None)
    # The statistic has `gradient`.
    closed_form: bool = field(static=True, default=False)

    def coded(self, sample: Sample) -> Sample:
        codes = {name: coding.codes(sample.covariates) for name, coding in self.codings.items()}
        return replace(sample, covariates=sample.covariates | codes)

    def task(self, sample: Sample, present: Float[Array, " subject"], seed: Seed) -> Task:
        """`present` is 0 for padding, which comes last, and has the precision."""
        sample = self.coded(sample)
        resampler = Resampler(present, (present > 0).sum(), seed)
        if self.cluster is not None:
            names = xp.where(present > 0, sample.covariates[self.cluster], xp.inf)
            cluster = xp.unique(names, return_inverse=True, size=len(names))[1]  # type: ignore[call-overload]
            cluster = xp.where(present > 0, cluster, 0).astype(xp.int32)
            resampler = replace(resampler, cluster=cluster, n_clusters=cluster.max() + 1)
        elif self.strata is not None:
            codes = range(len(self.codings[self.strata].levels))
            members = [sample.covariates[self.strata] == code for code in codes]
            resampler = _WithinGroups.among(resampler, members)
        return Task(self.statistic, self.statistic.prepare(sample), resampler)


@dataclass(frozen=True)
class Procedure:
    """One of a study's methods."""

    recipe: Recipe
    # The truth, or 0, for every cell of the statistic.
    centre: Float[np.ndarray, " cell"]
    scale: Scale
    # They are resolved.
    options: Options
    # The curve that each row lies on, if there are bands.
    curve: Int[np.ndarray, " row"] | None
    # The estimates that are tested against 0.
    has_wald_test: Bool[np.ndarray, " row"] | bool
    # The position of the first method that estimates the same.
    reference: int
    # How many times the statistic passes over a data set.
    passes: int

    @property
    def statistic(self) -> Statistic:
        return self.recipe.statistic

    @property
    def cells(self) -> Int[np.ndarray, " row"]:
        return self.recipe.cells

    @property
    def is_test(self) -> bool:
        return isinstance(self.statistic, GroupComparison)

    @property
    def is_plain(self) -> bool:
        """It gives estimates and nothing else, from the covariates as they were drawn."""
        return self.options.se is None and not self.is_test and not self.recipe.codings

    @cached_property
    def sides(self) -> Recipe:
        """For differences: the cells of the groups, and then those that are taken from them."""
        groups = self.statistic
        assert isinstance(groups, InGroups) and groups.versus is not None
        size = len(self.centre) // (groups.n_groups - 1)
        group, cell = np.divmod(self.cells, size)
        own, other = (group + (group >= groups.versus)) * size + cell, groups.versus * size + cell
        apart = replace(groups, versus=None)
        return replace(self.recipe, statistic=apart, cells=np.append(own, other))

    def rows(self, size: int) -> int:
        """The length of its largest array, for a data set of `size` times."""
        return max(size * self.passes, len(self.centre) // 2)

    @property
    def repeats(self) -> int:
        """About how often a data set is evaluated."""
        options = self.options
        derivatives = options.se == "influence" or options.is_wild or options.ci == "bca"
        replicates = (options.n_boot or 0) // (16 if options.is_wild else 1)
        return 1 + replicates + derivatives * len(self.cells)
