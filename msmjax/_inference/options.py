"""The options that every estimate with limits shares, and their checks."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

from numpy.typing import ArrayLike

from msmjax._base import limits
from msmjax._base.choices import Scale, as_bytes, check_choice, check_integer, check_level
from msmjax._base.errors import listed

_SE = ("auto", "plug-in", "influence", "bootstrap", "none", None)
_FROM_REPLICATES = ("percentile", "basic", "bca")
_TRANSFORMS: dict[Scale, tuple[str, ...]] = {
    "probability": ("log-log", "linear", "log", "cloglog"),
    "positive": ("log", "linear"),
    "real": ("linear",),
}
DEFAULT_REPLICATES = 1000


class CommonOptions(TypedDict, total=False):
    """The keywords described under `transition_probabilities`."""

    by: str | Sequence[str] | None
    versus: Hashable | None
    given: Mapping[str, ArrayLike] | None
    kernel: str
    bandwidth: float | None
    local_linear: bool
    missing: str | None
    se: str | None
    ci: str
    level: float
    band: bool
    n_boot: int | None
    seed: int
    chunk_size: int | None
    max_memory: float | str
    precision: str


@dataclass(frozen=True, kw_only=True)
class Options:
    by: str | Sequence[str] | None = None
    versus: Hashable | None = None
    given: Mapping[str, ArrayLike] | None = None
    kernel: str = "gaussian"
    bandwidth: float | None = None
    local_linear: bool = False
    missing: str | None = None
    se: str | None = "auto"
    ci: str = "auto"
    level: float = 0.95
    band: bool = False
    n_boot: int | None = None
    seed: int = 0
    chunk_size: int | None = None
    max_memory: float | str = "2GB"
    precision: str = "float64"

    def __post_init__(self) -> None:
        check_choice("se", self.se, _SE)
        check_choice("ci", self.ci, ("auto", *_TRANSFORMS["probability"], *_FROM_REPLICATES))
        check_choice("precision", self.precision, ("float64", "float32"))
        check_level(self.level)
        check_integer("seed", self.seed, 0)
        as_bytes(self.max_memory)
        if self.n_boot is not None:
            check_integer("n_boot", self.n_boot, 2, limits.MAX_REPLICATES)
        if self.chunk_size is not None:
            check_integer("chunk_size", self.chunk_size, 1, limits.MAX_REPLICATES)

    def resolved(self, *, scale: Scale, has_formula: bool, weighted: bool) -> "Options":
        """These options with every "auto" settled, or an error if they contradict each other."""
        asked = {
            "n_boot": self.n_boot is not None,
            f"ci={self.ci!r}": self.ci in _FROM_REPLICATES,
            "band": self.band,
        }
        needs_replicates = [name for name, is_asked in asked.items() if is_asked]
        se = None if self.se == "none" else self.se
        if se == "auto":
            without = "influence" if weighted else "plug-in" if has_formula else "bootstrap"
            se = "bootstrap" if needs_replicates else without
        if se != "bootstrap" and needs_replicates:
            raise ValueError(
                f"{needs_replicates[0]} needs the bootstrap, but se={se!r}. "
                "Leave it out, or use se='bootstrap'."
            )
        if se == "plug-in" and (weighted or not has_formula):
            why = "under sampling weights" if weighted else "for this estimate"
            raise ValueError(f"There is no plug-in error {why}. Use se='influence' or 'bootstrap'.")
        ci = self.ci
        if ci == "auto":
            ci = "percentile" if se == "bootstrap" else _TRANSFORMS[scale][0]
        if ci not in _FROM_REPLICATES + _TRANSFORMS[scale]:
            raise ValueError(
                f"ci={ci!r} does not suit the range of this estimate. "
                f"Use one of {listed(_TRANSFORMS[scale] + _FROM_REPLICATES)}."
            )
        n_boot = (self.n_boot or DEFAULT_REPLICATES) if se == "bootstrap" else None
        return replace(self, se=se, ci=ci, n_boot=n_boot)

    def describe(self) -> str:
        if self.se is None:
            return "no standard errors"
        source = (
            f"{self.n_boot:,} bootstrap replicates, seed {self.seed}"
            if self.se == "bootstrap"
            else f"{self.se} standard errors"
        )
        return f"{100 * self.level:g}% {self.ci} limits from {source}"
