"""How the programs behind table-level functions are compiled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

Tree = TypeVar("Tree")

# Each core has a chunk of its own, so splitting an operation over the cores only adds waiting.
# XLA also fails to compile a split operation inside `one_kernel`.
UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For arithmetic. Look-ups are slower with such vectors.
WIDE = UNSPLIT | {"xla_cpu_prefer_vector_width": 512}
# For little work: a quarter of the time to compile, and up to six times the time to run.
HASTY = UNSPLIT | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A tree whose arrays are traced, and whose other leaves are static.

    `eqx.filter_jit` sorts them at every call, which can take as long as the work.
    """

    arrays: list[Any]
    others: tuple[Any, ...] = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})

    @staticmethod
    def of(tree: Tree) -> "Packed[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return Packed(arrays, others, structure)

    @property
    def tree(self) -> Tree:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten([other if x is None else x for x, other in pairs])


class Program:
    """`jax.jit` with options for the CPU's compiler, less any that this XLA does not know."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], **jit: Any) -> None:
        self.__wrapped__, self._options, self._jit = function, options, jit
        self._compiled: Any = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        options = self._options if jax.default_backend() == "cpu" else {}
        if self._compiled is None:
            self._compiled = jax.jit(self.__wrapped__, compiler_options=options, **self._jit)
        try:
            return self._compiled(*arguments, **keywords)
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            if len(known) == len(options):
                raise
            self._options, self._compiled = known, None
            return self(*arguments, **keywords)
