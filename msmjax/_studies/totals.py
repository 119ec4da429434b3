"""What is kept of a range of replicates. Its size does not depend on their number."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from msmjax._backend.active import Array

# Sums over the replicates that are defined in a cell. An error is the estimate less the truth,
# or the estimate itself without one. `paired` multiplies its square by that of the first method.
MOMENTS = ("defined", "error", "error2", "error3", "error4", "absolute", "paired")
# Sums over the replicates that have bootstrap limits in a cell.
INTERVALS = ("intervals", "covered", "width", "width2")
# Replicates in which a presmoother fell back, and in which one did not converge.
FITS = ("fallbacks", "not_converged")

Sums = Float[np.ndarray, "method sum cell"]


class Kept(NamedTuple):
    """Estimates as a device gave them. Most studies never need them put in order."""

    parts: list[Float[Array, "data cell"]]
    cells: Int[np.ndarray, " cell"]
    n_data: int

    def on_host(self) -> "Kept":
        return self._replace(parts=[np.asarray(part)[: self.n_data] for part in self.parts])

    def estimates(self) -> Float[np.ndarray, "cell replicate"]:
        return np.concatenate(self.parts, axis=1, dtype=float)[: self.n_data].T[self.cells]


@dataclass
class Totals:
    sums: Sums
    fits: Int[np.ndarray, "method 2"]
    # The estimates of the study's first replicates, in runs, by the number of each run's first.
    kept: dict[int, list[Kept]] = field(default_factory=dict)

    @staticmethod
    def empty(n_methods: int, n_cells: int) -> "Totals":
        sums = np.zeros((n_methods, len(MOMENTS + INTERVALS), n_cells))
        return Totals(sums, np.zeros((n_methods, len(FITS)), np.int64))

    def add(self, other: "Totals") -> None:
        self.sums += other.sums
        self.fits += other.fits
        self.kept |= other.kept

    def of(self, name: str) -> Float[np.ndarray, "method cell"]:
        return self.sums[:, (MOMENTS + INTERVALS).index(name)]

    def estimates(self, method: int) -> Float[np.ndarray, "cell replicate"]:
        runs = [self.kept[first][method].estimates() for first in sorted(self.kept)]
        return np.concatenate([np.empty((self.sums.shape[2], 0)), *runs], axis=1)
