"""The sequential depth of programs that are lowered for CUDA. Nothing is compiled or run.

The depth is the longest chain of dependent operations. A loop counts its body once for each trip,
or up to its cap. An operation that combines m values counts log2(m), and a sort the square of that.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from unittest.mock import patch

import equinox as eqx
import jax
import numpy as np
from jaxlib.mlir import ir

from msmjax._backend import devices
from msmjax._backend.active import as_accelerator, known_platform
from msmjax._backend.programs import Program

_TREES = ("reduce", "reduce_window", "dot_general", "scatter")
_KEEP_A_CONSTANT = ("broadcast_in_dim", "convert", "reshape", "sharding_constraint")


class _Value(NamedTuple):
    depth: int
    # If it is a whole number that is known beforehand, and so may bound a loop.
    constant: int | None = None


def _name(operation: ir.OpView) -> str:
    return operation.operation.name.partition(".")[2]


def _constant(operation: ir.OpView) -> int | None:
    value = operation.attributes["value"]
    if isinstance(value, ir.DenseIntElementsAttr) and value.is_splat:
        return int(value[0])
    return None


def _steps(operation: ir.OpView) -> int:
    if (name := _name(operation)) not in (*_TREES, "sort"):
        return 1
    longest = max(max(x.type.shape, default=1) for x in operation.operands)
    levels = math.ceil(math.log2(max(longest, 2)))
    return levels**2 if name == "sort" else levels


class _Module:
    def __init__(self, module: ir.Module) -> None:
        self.functions = {x.name.value: x for x in module.body if _name(x) == "func"}

    def results(self, region: ir.Region, inputs: Sequence[_Value], bounds: list) -> list[_Value]:
        """`bounds` gains each constant that something is tested to be less than."""
        (block,) = region.blocks
        # A region may read values from around it.
        self.known.update(zip(block.arguments, inputs, strict=False))
        for operation in block.operations:
            given = [self.known[x] for x in operation.operands]
            if _name(operation) == "return":
                return given
            found = self._apply(operation, given, bounds)
            self.known.update(zip(operation.results, found, strict=True))
        raise ValueError("The block returns nothing.")

    def _apply(self, operation: ir.OpView, given: list[_Value], bounds: list) -> list[_Value]:
        name, start = _name(operation), max((x.depth for x in given), default=0)
        if name == "constant":
            return [_Value(0, _constant(operation))]
        if name == "call":
            return self.results(self.functions[operation.callee.value].body, given, bounds)
        if name == "manual_computation":
            return self.results(operation.regions[0], given, bounds)
        if name in _KEEP_A_CONSTANT and given[0].constant is not None:
            return given
        if name == "compare" and "LT" in str(operation.comparison_direction):
            bounds += [x.constant for x in given[1:] if x.constant is not None]
        if name == "while":
            end = self._end_of_loop(operation, given, start)
        elif name == "case":
            each = (x for region in operation.regions for x in self.results(region, [], []))
            end = max(start, *(x.depth for x in each)) + 1
        else:
            end = start + _steps(operation)
        return [_Value(end)] * len(operation.results)

    def _end_of_loop(self, loop: ir.OpView, given: list[_Value], start: int) -> int:
        test, body = loop.regions
        block, bounds = body.blocks[0], list[int]()
        *_, last = block.operations
        carried = zip(given, block.arguments, last.operands, strict=True)
        inputs = [_Value(start, x.constant if old == new else None) for x, old, new in carried]
        trip = sum(
            max(max(x.depth for x in self.results(region, inputs, found)) - start, 1)
            for region, found in ((test, bounds), (body, []))
        )
        if not bounds:
            raise ValueError(f"A loop has no bound that is known beforehand: {loop.location}")
        return start + max(bounds) * trip

    def depth(self) -> int:
        main, self.known = self.functions["main"], dict[ir.Value, _Value]()
        inputs = [_Value(0)] * len(main.arguments)
        return max(x.depth for x in self.results(main.body, inputs, []))


def lowered(function: Callable, *arguments: object, form: str = "cuda") -> jax.stages.Lowered:
    """For CUDA. With `form="cpu"` it has the loops that a CPU takes in place of parallel scans."""
    arrays, others = eqx.partition(arguments, eqx.is_array)
    program = jax.jit(lambda arrays: function(*eqx.combine(arrays, others)))
    with jax.enable_x64(True), known_platform()(form):
        return program.trace(arrays).lower(lowering_platforms=("cuda",))


def depth_of(program: jax.stages.Lowered) -> int:
    module = program.compiler_ir()
    with module.context:
        return _Module(module).depth()


@dataclass
class Step:
    """One of the programs behind a call."""

    name: str
    program: jax.stages.Lowered
    calls: int = 0

    @cached_property
    def zeros(self) -> object:
        shapes = self.program.out_info
        return devices.shared(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))


def steps_of(work: Callable[[], object], form: str = "cuda") -> list[Step]:
    """The programs that `work` gives to an accelerator's devices. Each only returns zeros."""
    steps, call = dict[object, Step](), Program.__call__

    def pretend(program: Program, *arguments: object, **keywords: object) -> object:
        function = program.__wrapped__
        if not function.__module__.rpartition(".")[2].startswith("device_"):
            return call(program, *arguments, **keywords)
        leaves, structure = jax.tree.flatten(arguments)
        key = function, structure, *(x.shape if eqx.is_array(x) else x for x in leaves)
        if key not in steps:
            steps[key] = Step(function.__name__, lowered(function, *arguments, form=form))
        steps[key].calls += 1
        return steps[key].zeros

    with patch.object(Program, "__call__", pretend), as_accelerator(), warnings.catch_warnings():
        # Results that are all zero are worth a warning.
        warnings.simplefilter("ignore")
        work()
    return list(steps.values())
