"""Runs the Kolmogorov-Smirnov check of one presmoothing model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from msmjax._backend.capacity import padded, reserve
from msmjax._backend.chunking import Plan, plan_chunks
from msmjax._backend.keys import Seed, replicate_keys, seed_words
from msmjax._backend.programs import HASTY, UNSPLIT, Packed, Program
from msmjax._backend.threads import computing, in_threads, with_progress
from msmjax._base.choices import as_bytes
from msmjax._estimators.base import Status
from msmjax._estimators.binary_regression import BinaryRegression
from msmjax._estimators.presmoothing import Presmoother
from msmjax._hypotheses.flag_models import FlagModel
from msmjax._hypotheses.model_check import ModelCheck, Orthants, draw_endings
from msmjax._inference.options import Options

# Up to this many rows, compiling takes longer than all the replicates.
_FEW_ROWS = 256


def orthants(regressors: Float[np.ndarray, "stay regressor"], capacity: int) -> Orthants:
    """For rows sorted by their first regressor.

    The rows up to any one split into blocks whose sizes are the bits of their number. Sorted by
    the second regressor, the wanted part of each block is a run: n log n indices in all.
    """
    size = len(regressors)
    up_to = np.searchsorted(regressors[:, 0], regressors[:, 0], side="right")
    levels = [(np.arange(size), 0 * up_to, up_to)]
    if regressors.shape[1] == 2:
        rank, levels = np.unique(regressors[:, 1], return_inverse=True)[1], []
        for bit in range(capacity.bit_length()):
            keys = (np.arange(size) >> bit) * size + rank
            order, block = np.argsort(keys, kind="stable"), (up_to >> bit) - 1
            stop = np.searchsorted(keys[order], block * size + rank, side="right")
            used = up_to >> bit & 1
            levels.append((order, used * (block << bit), used * stop))
    tables: Any = np.array(levels, np.int32).transpose(1, 2, 0)
    return Orthants(*(padded(table, capacity).T for table in tables))


class SampleFit(NamedTuple):
    check: ModelCheck
    plan: Plan
    # With padding.
    fitted: Float[np.ndarray, "destination stay"]
    distance: float
    status: int


def _refitted(
    packed: Packed[ModelCheck], fitted: Any, seed: Seed, numbers: Any
) -> tuple[Float[Array, " replicate"], Status, Float[Array, "destination stay"]]:
    """Endings drawn from `fitted`: their distances and statuses, and the first one's new fit."""
    check, keys = packed.tree, replicate_keys(seed, numbers)
    uniform = jax.vmap(lambda key: jax.random.uniform(key, fitted.shape[1:]), out_axes=1)(keys)
    endings = draw_endings(fitted, uniform)
    share = jnp.concatenate([jnp.abs(1 - fitted.sum(axis=0, keepdims=True)), fitted])
    refitted, status = check.refit(endings, share)
    return check.distance(endings, refitted), status, refitted[..., 0]


_on_few_rows, _on_many_rows = Program(_refitted, HASTY), Program(_refitted, UNSPLIT)


def _chunk(check: ModelCheck, fitted: Any, seed: Seed, numbers: Any) -> tuple[Array, Status, Array]:
    program = _on_few_rows if len(check.present) <= _FEW_ROWS else _on_many_rows
    return program(Packed.of(check), fitted, seed, numbers)


def fit_sample(presmoother: Presmoother, model: FlagModel, options: Options) -> SampleFit:
    (capacity,), n_destinations = reserve("flag model", [len(model)]), len(model.outcomes)
    # A regression does not look at which model it is, so m0 and m2 can share a program.
    check = ModelCheck(
        presmoother,
        padded(model.regressors, capacity),
        padded(np.ones(len(model), bool), capacity),
        orthants(model.regressors, capacity),
        "stay" if isinstance(presmoother, BinaryRegression) else model.kind,
        n_destinations,
    )
    plan = plan_chunks(
        (n_destinations + 1) * capacity,
        0.4 * as_bytes(options.max_memory),
        cost=n_destinations,
        chunk_size=options.chunk_size,
    )
    # Drawing from the flags gives the sample back, so its fit needs no program of its own.
    flags = padded(model.ending, capacity) == np.arange(1, n_destinations + 1)[:, None]
    numbers = np.arange(plan.chunk_size, dtype=np.uint32)
    with computing():
        outputs = _chunk(check, flags.astype(float), seed_words(0), numbers)
    distance, status, fitted = map(np.asarray, outputs)
    return SampleFit(check, plan, fitted, float(distance[0]), int(status[0]))


def model_based_replicates(
    fit: SampleFit, seed: Seed, n_boot: int
) -> tuple[Float[np.ndarray, " replicate"], Int[np.ndarray, " replicate"]]:
    """The distance and the status when the endings are drawn from the fit, and fitted again."""
    size, workers = fit.plan

    def chunk(first: int) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.arange(first, first + size, dtype=np.uint32)
        distance, status, _ = _chunk(fit.check, fit.fitted, seed, numbers)
        return np.asarray(distance), np.asarray(status)

    firsts = range(0, n_boot, size)
    chunks = with_progress(in_threads(chunk, firsts, workers=workers), len(firsts), "bootstrap")
    distances, statuses = (np.concatenate(x)[:n_boot] for x in zip(*chunks, strict=True))
    return distances, statuses
