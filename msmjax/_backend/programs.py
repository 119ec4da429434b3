"""How the programs behind table-level functions are compiled."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Generic, ParamSpec

import numpy as np

from msmjax._backend.active import Array, computing, on_numpy
from msmjax._backend.module import Module, field
from msmjax._backend.primitives import Output
from msmjax._backend.threads import n_cores

if TYPE_CHECKING:
    import jax
    from jax.stages import Wrapped
    from jax.tree_util import PyTreeDef

Inputs = ParamSpec("Inputs")


# Each core has a chunk of its own, so splitting an operation over the cores only adds waiting.
# XLA also fails to compile a split operation inside `one_kernel`.
UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For arithmetic. Look-ups are slower with such vectors.
WIDE = UNSPLIT | {"xla_cpu_prefer_vector_width": 512}
# For short programs of simple loops: half of the time to compile, and the same time to run.
LEAN = WIDE | {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# From jax 0.12 on, a reduction is vectorised only if its terms may be added in any order.
REORDERED_SUMS = {"xla_cpu_enable_fast_math": True} | {
    f"xla_cpu_fast_math_honor_{name}": True for name in ("nans", "infs", "division", "functions")
}
# For little work: a quarter of the time to compile, and up to six times the time to run.
HASTY = UNSPLIT | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


# The options that this XLA has refused.
_unknown: set[str] = set()
_rehearsing = ContextVar("rehearsing", default=False)
_rehearsed: set[int] = set()
_rehearsal = threading.Lock()
# More compilations at once would only take more memory.
_compilers = threading.Semaphore(n_cores())


class _Arguments(Module):
    """Arrays are traced, and all other leaves are a part of the program."""

    arrays: Sequence["Array | np.generic | jax.Array | None"]
    others: tuple[object, ...] = field(static=True)
    rebuild: "PyTreeDef" = field(static=True)

    @staticmethod
    def of(tree: object) -> "_Arguments":
        import jax

        leaves, structure = jax.tree.flatten(tree)
        traced = np.ndarray, np.generic, jax.Array
        arrays = [x if isinstance(x, traced) else None for x in leaves]
        others = tuple(x if a is None else None for x, a in zip(leaves, arrays, strict=True))
        return _Arguments(arrays, others, structure)

    @property
    def signature(self) -> Hashable:
        """What a program depends on."""
        kinds = tuple((x.shape, x.dtype) for x in self.arrays if x is not None)
        return self.rebuild, self.others, kinds


class Program(Generic[Inputs, Output]):
    """A function that is compiled under JAX, and simply called on NumPy.

    `options` are for the CPU's compiler, and any that this XLA does not know are left out. Only a
    program without them can be called from inside another.
    """

    def __init__(self, function: Callable[Inputs, Output], options: Mapping = {}) -> None:
        def call(packed: _Arguments) -> Output:
            pairs = zip(packed.arrays, packed.others, strict=True)
            arguments, keywords = packed.rebuild.unflatten(y if x is None else x for x, y in pairs)
            return function(*arguments, **keywords)

        call.__name__ = function.__name__
        self.__wrapped__, self._unpacking, self._options = function, call, options
        self._compiled: Wrapped | None = None
        self._last_traced: tuple = None, None

    def __call__(self, *arguments: Inputs.args, **keywords: Inputs.kwargs) -> Output:
        if on_numpy():
            return self.__wrapped__(*arguments, **keywords)
        packed = _Arguments.of((arguments, keywords))
        return self._begin(packed) if _rehearsing.get() else self._run(packed)

    def shapes(self, *arguments: Inputs.args, **keywords: Inputs.kwargs) -> Output:
        """Those of the outputs. The program is only traced."""
        packed = _Arguments.of((arguments, keywords))
        key, (last, shapes) = packed.signature, self._last_traced
        if key != last:
            shapes = self._jitted().eval_shape(packed)
            self._last_traced = key, shapes
        return shapes

    def _jitted(self) -> "Wrapped":
        import jax

        if self._compiled is None or not _unknown.isdisjoint(self._options):
            asked = self._options if jax.default_backend() == "cpu" else {}
            known = {name: value for name, value in asked.items() if name not in _unknown}
            self._compiled = jax.jit(self._unpacking, compiler_options=known or None)
            self._options = known
        return self._compiled

    def _run(self, packed: _Arguments) -> Output:
        import jax

        options = self._options
        try:
            return self._jitted()(packed)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := [name for name in options if name in str(error)]):
                raise
            _unknown.update(refused)
            return self._run(packed)

    def _begin(self, packed: _Arguments) -> Output:
        """Zeros in place of the outputs, while another thread compiles the program."""
        import jax

        # The programs that this one calls are only traced.
        token = _rehearsing.set(False)
        try:
            shapes = self._jitted().lower(packed).out_info
        finally:
            _rehearsing.reset(token)
        device = jax.config.jax_default_device

        def compile_by_running() -> None:
            # The real call meets any error again.
            with _compilers, suppress(Exception), computing(), jax.default_device(device):
                if threading.main_thread().is_alive():
                    self._run(packed)

        threading.Thread(target=compile_by_running, name="msmjax-compiler").start()
        placed = [x.sharding for x in packed.arrays if isinstance(x, jax.Array) and x.committed]
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return jax.device_put(zeros, *placed[:1])


def compiled(
    options: Mapping[str, object] = {},
) -> Callable[[Callable[Inputs, Output]], Program[Inputs, Output]]:
    return lambda function: Program(function, options)


def rehearse(work: Callable[[], object], inputs: object) -> None:
    """Have the programs that `work` calls one after another compiled side by side.

    `work` is run with zeros for the outputs of every program, so that each is traced while those
    before it compile. That is done once for `inputs` of the same types and shapes. Only speed
    depends on it.
    """
    key = hash(_Arguments.of(inputs).signature)
    with _rehearsal:
        if key in _rehearsed:
            return
        _rehearsed.add(key)
        token = _rehearsing.set(True)
        try:
            work()
        finally:
            _rehearsing.reset(token)
