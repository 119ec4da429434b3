"""How a study's programs are compiled and called."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

Tree = TypeVar("Tree")

# Each core has a chunk of its own, so splitting an operation over the cores only adds waiting.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
program: Any = partial(jax.jit, compiler_options=_UNSPLIT)
# For arithmetic. Look-ups are slower with such vectors.
wide_program: Any = partial(
    jax.jit, compiler_options=_UNSPLIT | {"xla_cpu_prefer_vector_width": 512}
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A tree whose arrays are traced, and whose other leaves are static.

    `eqx.filter_jit` sorts them at every call, which takes as long as fitting ten data sets.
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
