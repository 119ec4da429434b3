"""The options that every estimate with limits shares, and their checks."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax import _limits
from msmjax._errors import DataError, listed

# What a quantity can be: in [0, 1], at least 0, or any number.
Scale = Literal["probability", "positive", "real"]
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


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Use one of {listed(choices, 20)}.")


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name}={value!r} must be a whole number {bounds}.")


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1, such as 0.95.")


def as_bytes(size: float | str) -> float:
    """A number of bytes, or text such as "500MB" or "2 GB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])i?)?b?", str(size).strip().lower())
    amount = float(match[1]) * 1000 ** " kmgt".index(match[2] or " ") if match else 0
    if amount < 1e6:
        raise ValueError(f"max_memory={size!r} must be at least 1MB: bytes, or text such as '2GB'.")
    return amount


def as_numbers(name: str, values: ArrayLike, *, least: float = 0) -> Float[np.ndarray, " value"]:
    """One or several finite numbers, in order and each once."""
    try:
        numbers = np.asarray(values, float).ravel()
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a number or a list of numbers, not {values!r}.") from None
    if not len(numbers):
        raise DataError(f"{name} is empty. Give at least one value.")
    bad = ~np.isfinite(numbers) | (numbers < least)
    if bad.any():
        rule = "finite" if least == -np.inf else f"finite and at least {least:g}"
        raise DataError(f"{name} has {listed(numbers[bad].tolist())}. Each value must be {rule}.")
    return numbers if (numbers[1:] > numbers[:-1]).all() else np.unique(numbers)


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
            check_integer("n_boot", self.n_boot, 2, _limits.MAX_REPLICATES)
        if self.chunk_size is not None:
            check_integer("chunk_size", self.chunk_size, 1, _limits.MAX_REPLICATES)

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
