"""How the programs behind table-level functions are compiled."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Generic, ParamSpec

import numpy as np

from msmjax._backend.active import on_numpy
from msmjax._backend.module import Module, field
from msmjax._backend.primitives import Output

if TYPE_CHECKING:
    from jax.tree_util import PyTreeDef

Inputs = ParamSpec("Inputs")


# Each core has a chunk of its own, so splitting an operation over the cores only adds waiting.
# XLA also fails to compile a split operation inside `one_kernel`.
UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For arithmetic. Look-ups are slower with such vectors.
WIDE = UNSPLIT | {"xla_cpu_prefer_vector_width": 512}
# For little work: a quarter of the time to compile, and up to six times the time to run.
HASTY = UNSPLIT | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


class _Arguments(Module):
    """Arrays are traced, and all other leaves are a part of the program."""

    arrays: Sequence[object]
    others: tuple[object, ...] = field(static=True)
    rebuild: "PyTreeDef" = field(static=True)


class Program(Generic[Inputs, Output]):
    """A function that is compiled under JAX, and simply called on NumPy.

    `options` are for the CPU's compiler, and any that this XLA does not know are left out. Only a
    program without them can be called from inside another.
    """

    def __init__(self, function: Callable[Inputs, Output], options: Mapping = {}) -> None:
        self.__wrapped__, self._options = function, options
        self._compiled: Callable[[_Arguments], Output] | None = None

    def __call__(self, *arguments: Inputs.args, **keywords: Inputs.kwargs) -> Output:
        if on_numpy():
            return self.__wrapped__(*arguments, **keywords)
        import jax

        options = self._options if jax.default_backend() == "cpu" else {}
        if self._compiled is None:
            self._compiled = jax.jit(self._unpacking(), compiler_options=dict(options) or None)
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = [x if isinstance(x, np.ndarray | np.generic | jax.Array) else None for x in leaves]
        others = tuple(x if a is None else None for x, a in zip(leaves, arrays, strict=True))
        try:
            return self._compiled(_Arguments(arrays, others, structure))
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            if len(known) == len(options):
                raise
            self._options, self._compiled = known, None
            return self(*arguments, **keywords)

    def _unpacking(self) -> Callable[[_Arguments], Output]:
        def call(packed: _Arguments) -> Output:
            pairs = zip(packed.arrays, packed.others, strict=True)
            arguments, keywords = packed.rebuild.unflatten(y if x is None else x for x, y in pairs)
            return self.__wrapped__(*arguments, **keywords)

        call.__name__ = self.__wrapped__.__name__
        return call


def compiled(
    options: Mapping[str, object] = {},
) -> Callable[[Callable[Inputs, Output]], Program[Inputs, Output]]:
    return lambda function: Program(function, options)
