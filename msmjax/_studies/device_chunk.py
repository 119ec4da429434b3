"""A chunk of a study on accelerators. Its data sets are drawn, sorted, analysed and summed on the
devices, and the host waits once, for the totals and for the estimates that are kept."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend import devices
from msmjax._backend.active import Array, xp
from msmjax._backend.module import tree_map
from msmjax._backend.programs import compiled
from msmjax._backend.sizes import plan_chunks
from msmjax._backend.streams import Seed, child_keys
from msmjax._core.graph import Graph
from msmjax._core.paths import Paths
from msmjax._core.statistic import Status
from msmjax._inference.options import Options
from msmjax._studies import programs, uncertainty
from msmjax._studies.drawn_sample import Samples, rank
from msmjax._studies.job import Job, on_device
from msmjax._studies.procedure import Coding, Procedure, Recipe, Rules
from msmjax._studies.totals import (
    FITS,
    MOMENTS,
    SUMS,
    Columns,
    Kept,
    Totals,
    fit_terms,
    moment_terms,
    uncertainty_terms,
)
from msmjax.scenarios._base import Scenario

_NONE = np.iinfo(np.int64).max
# Every array below that has a data axis is divided among the devices.
Analysed = tuple[Columns, Status]


class Batch(NamedTuple):
    numbers: Int[Array, " data"]
    # False past the end of the chunk.
    wanted: Bool[Array, " data"]
    paths: Paths


class Checks(NamedTuple):
    """What the host refuses once the chunk has ended."""

    faults: Int[Array, ""]
    # The first data set with a category that is not listed, or `_NONE`.
    unlisted: Int[Array, ""]


class Running(NamedTuple):
    """What a device has found so far."""

    turn: Int[Array, ""]
    sums: list[Float[Array, "sum cell"]]
    fits: Int[Array, "method 2"]
    checks: Checks


@compiled()
def draw(
    scenario: Scenario, n: int, seed: Seed, ends: Int[Array, " 2"], turn: devices.Turn, size: int
) -> Batch:
    def on_one(common: tuple, turn: Array) -> Batch:
        scenario, seed, (first, stop) = common
        numbers = first + devices.own_numbers(turn, size)
        return Batch(numbers, numbers < stop, programs.draw_paths(scenario, n, seed, numbers))

    return devices.each(on_one, (scenario, seed, ends), turn)


@compiled()
def sort(
    batch: Batch, graph: Graph, present: Float[Array, " subject"], codings: list[Coding]
) -> tuple[Samples, Checks]:
    def on_one(common: tuple, batch: Batch) -> tuple[Samples, Checks]:
        present, codings = common
        drawn, faults = programs.observe.__wrapped__(batch.paths, graph, len(present))
        each = (coding.lacks(batch.paths.covariates).any(axis=1) for coding in codings)
        lacking = reduce(xp.logical_or, each, xp.zeros_like(batch.wanted)) & batch.wanted
        faults = xp.bitwise_or.reduce(xp.where(batch.wanted, faults, 0)).astype(xp.int32)
        checks = Checks(faults, xp.where(lacking, batch.numbers, _NONE).min())
        return Samples(drawn, rank(drawn), graph, present), checks

    return devices.each(on_one, (present, codings), batch)


@compiled()
def estimate(recipe: Recipe, samples: Samples) -> Analysed:
    def on_one(recipe: Recipe, samples: Samples) -> Analysed:
        parts, status = programs.estimate.__wrapped__(recipe.statistic, samples)
        return {"estimate": xp.hstack(parts)[:, recipe.cells].astype(float)}, status

    return devices.each(on_one, recipe, samples)


@compiled()
def analyse(recipe: Recipe, samples: Samples, options: Options) -> uncertainty.Found:
    def on_one(recipe: Recipe, samples: Samples) -> uncertainty.Found:
        return uncertainty.analyse.__wrapped__(recipe, samples, options)

    return devices.each(on_one, recipe, samples)


@compiled()
def with_errors(rules: Rules, found: uncertainty.Found) -> Analysed:
    return devices.each(uncertainty.columns_of, rules, found)


@compiled()
def resample(
    recipe: Recipe,
    samples: Samples,
    stream: Seed,
    numbers: Int[Array, " data"],
    turn: devices.Turn,
    size: int,
    is_wild: bool,
) -> tuple[Array, Array]:
    """The next `size` replicates of every data set."""

    def on_one(common: tuple, samples: Samples, numbers: Array, turn: Array) -> tuple[Array, Array]:
        recipe, stream = common
        seeds, replicates = child_keys(stream, numbers), turn * size + xp.arange(-1, size - 1)
        what = recipe, samples, seeds, replicates[None].astype(xp.int32), is_wild
        values, status = uncertainty.resample.__wrapped__(*what)
        return values[:, 0], status[:, 0, 0]

    return devices.each(on_one, (recipe, stream), samples, numbers, turn)


@compiled()
def summarise(
    rules: Rules, table: tuple[Array, Array], influence: uncertainty.Found | None
) -> Analysed:
    def on_one(rules: Rules, table: tuple, influence: uncertainty.Found | None) -> Analysed:
        (parts, status), total = table, 1 + (rules.options.n_boot or 0)
        values = xp.moveaxis(parts, 0, 2).reshape(*parts.shape[1:3], -1)[..., :total]
        return uncertainty.from_replicates(rules, values.astype(float), influence), status[0]

    return devices.each(on_one, rules, table, influence)


@compiled()
def add_up(
    running: Running,
    rules: list[Rules],
    references: tuple[int, ...],
    found: list[Analysed],
    wanted: Bool[Array, " data"],
    checks: Checks,
) -> Running:
    def on_one(
        rules: list[Rules], before: Running, found: list[Analysed], wanted: Array, new: Checks
    ) -> Running:
        sums, fits = [], []
        for own, reference, (columns, status) in zip(rules, references, found, strict=True):
            estimates, other = columns["estimate"], found[reference][0]["estimate"]
            moments = moment_terms(estimates, other, own.truth[None], wanted[:, None])
            # An undefined estimate adds to no sum.
            columns = columns | {"estimate": xp.where(wanted[:, None], estimates, xp.nan)}
            terms = dict(zip(MOMENTS, moments, strict=True)) | uncertainty_terms(columns, own)
            none = xp.zeros_like(estimates)
            sums.append(xp.stack([terms.get(name, none).sum(axis=0) for name in SUMS]))
            fits.append(fit_terms(xp.where(wanted, status, 0)))
        old = before.checks
        checks = Checks(old.faults | new.faults, xp.minimum(old.unlisted, new.unlisted))
        added = tree_map(xp.add, (before.sums, before.fits), (sums, xp.stack(fits)))
        return Running(before.turn + 1, *added, checks)

    return devices.each(on_one, rules, running, found, wanted, checks)


@compiled()
def _first(columns: list[Columns], count: int) -> list[Columns]:
    return tree_map(lambda x: x.reshape(-1, x.shape[-1])[:count], columns)


class _Method:
    """A procedure, with what it needs on the devices."""

    def __init__(self, job: Job, procedure: Procedure, recipe: Recipe) -> None:
        self.procedure, options = procedure, procedure.options
        self.rows = procedure.rows(job.capacity * job.n_moves)
        self.recipe, self.rules = devices.shared((recipe, procedure.rules))
        if options.se == "bootstrap":
            self.resampled, self.stream = devices.shared(
                (procedure.resampled(recipe), procedure.stream(job.options.seed, job.n))
            )

    def __call__(self, samples: Samples, numbers: Array, carry_on: Callable) -> Analysed:
        options, recipe = self.procedure.options, self.recipe
        if self.procedure.is_plain:
            return estimate(recipe, samples)
        if options.se != "bootstrap":
            read = uncertainty.options_read(recipe, options)
            return with_errors(self.rules, analyse(recipe, samples, read))
        most = plan_chunks(self.rows * numbers.shape[1], uncertainty.MEMORY).chunk_size
        n_turns = -(-(total := 1 + (options.n_boot or 0)) // most)
        what = self.resampled, samples, self.stream, numbers

        def part(turn: devices.Turn) -> tuple[Array, Array]:
            carry_on()
            return resample(*what, turn, -(-total // n_turns), options.is_wild)

        table, influence = devices.stacked(part, n_turns), None
        if options.ci == "bca":
            influence = analyse(recipe, samples, Options(se="influence"))
        return summarise(self.rules, table, influence)


def _nothing_yet(job: Job) -> Running:
    sums = [np.zeros((len(SUMS), size)) for size in job.n_cells]
    checks = Checks(np.zeros((), np.int32), np.asarray(_NONE))
    one = Running(np.zeros((), np.int32), sums, np.zeros((len(sums), len(FITS)), int), checks)
    return devices.divided(tree_map(lambda x: np.stack([x] * devices.count()), one))


def _refuse(job: Job, checks: Checks) -> None:
    programs.refuse_faults(checks.faults)
    if (number := int(checks.unlisted.min())) == _NONE:
        return
    what = job.scenario, job.n, programs.data_seed(job.options.seed, job.n), np.asarray(number)
    paths = jax.device_get(programs.draw_one(*devices.shared(what))[0])
    for coding in (x for procedure in job.procedures for x in procedure.recipe.codings.values()):
        coding.refuse_unlisted({k: x[None] for k, x in paths.covariates.items()}, [number], job.n)


def device_totals(job: Job, replicates: range, carry_on: Callable) -> Totals:
    # A small study takes a small batch, and the short last chunk of a large one no new program.
    size, kept = devices.turns_for(replicates.stop, job.data_sets_on_a_device)[0], {}
    step, references = size * devices.count(), tuple(x.reference for x in job.procedures)
    with devices.in_use:
        scenario, recipes, _, present = on_device(job, 0)
        methods = [_Method(job, *both) for both in zip(job.procedures, recipes, strict=True)]
        rules = [method.rules for method in methods]
        codings = [coding for method in methods for coding in method.recipe.codings.values()]
        ends = np.array([replicates.start, replicates.stop])
        seed, running = programs.data_seed(job.options.seed, job.n), _nothing_yet(job)
        scenario, present, seed, ends = devices.shared((scenario, present, seed, ends))
        for first in replicates[::step]:
            carry_on()
            batch = draw(scenario, job.n, seed, ends, running.turn, size)
            samples, checks = sort(batch, job.graph, present, codings)
            found = [method(samples, batch.numbers, carry_on) for method in methods]
            running = add_up(running, rules, references, found, batch.wanted, checks)
            if (count := min(step, replicates.stop - first, job.n_kept - first)) > 0:
                whole = job.keeps_uncertainty
                columns = [x if whole else {"estimate": x["estimate"]} for x, _ in found]
                kept[first] = _first(columns, count)
        running, kept = jax.device_get((running, kept))
        _refuse(job, running.checks)
    totals = Totals.empty(job.n_cells)
    for method, sums in enumerate(running.sums):
        totals.sums[method, :, : sums.shape[-1]] = sums.sum(axis=0)
    totals.fits += running.fits.sum(axis=0)
    for first, runs in kept.items():
        totals.kept[first] = [Kept.of(run, len(run["estimate"])) for run in runs]
    return totals
