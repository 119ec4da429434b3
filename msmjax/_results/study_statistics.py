"""A study's sums as bias, variance, MSE and L1, each with its Monte Carlo error."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._studies.totals import Totals

StatisticsByName = dict[str, Float[np.ndarray, "method row"]]
# Below this, an error is rounding: estimate and truth are equal, as at t = s.
_NO_ERROR = 1e-13


def _excess(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    """A difference that cannot be negative; 0 if it is rounding, which a root would magnify."""
    return np.where(larger - smaller <= 1e-11 * larger, 0, larger - smaller)


def _quotient(reference: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.where(np.minimum(reference, own) > _NO_ERROR**2, reference / own, np.nan)


@dataclass(frozen=True)
class Outcome:
    """What a study found at one sample size."""

    n: int
    totals: Totals
    # NaN where it is unknown.
    truth: Float[np.ndarray, " cell"]
    replicates: int

    @np.errstate(divide="ignore", invalid="ignore")
    def pointwise(self, *, limits: bool, tests: bool = False) -> StatisticsByName:
        total, count = self.totals.of, self.totals.of("defined")
        names = ("error", "error2", "error3", "error4", "absolute")
        m1, m2, m3, m4, l1 = (total(name) / count for name in names)
        unless_unknown, spare = 0 * self.truth, np.where(count > 1, count - 1, np.nan)
        spread = _excess(m2, m1**2)
        central4 = _excess(m4 + 6 * m2 * m1**2, 4 * m3 * m1 + 3 * m1**4)
        variance = spread * count / spare
        efficiency = _quotient(m2[:1], m2) + unless_unknown
        # By the delta method, with the pairing of the two methods' errors.
        own = total("error4") / total("error2") ** 2
        shared = 2 * total("paired") / (total("error2") * total("error2")[:1])
        table = {
            "truth": np.broadcast_to(self.truth, count.shape),
            "mean": m1 + np.nan_to_num(self.truth),
            "bias": m1 + unless_unknown,
            "variance": variance,
            "mse": m2 + unless_unknown,
            "l1": l1 + unless_unknown,
            "undefined": 1 - count / self.replicates,
            "efficiency": efficiency,
            "bias_se": np.sqrt(variance / count),
            "variance_se": np.sqrt(_excess(central4, spread**2) / spare),
            "mse_se": np.sqrt(_excess(m4, m2**2) / spare) + unless_unknown,
            "l1_se": np.sqrt(_excess(m2, l1**2) / spare) + unless_unknown,
            "efficiency_se": efficiency * np.sqrt(_excess(own + own[:1], shared)),
        }
        if limits:
            count = total("intervals")
            coverage, width = total("covered") / count + unless_unknown, total("width") / count
            table["coverage"], table["width"] = coverage, width
            table["coverage_se"] = np.sqrt(coverage * (1 - coverage) / count)
            table["width_se"] = np.sqrt(_excess(total("width2") / count, width**2) / (count - 1))
        if tests:
            table["power"] = power = total("rejected") / total("tests")
            table["power_se"] = np.sqrt(power * (1 - power) / total("tests"))
        return table

    @np.errstate(divide="ignore", invalid="ignore")
    def integrated(
        self,
        curve: Int[np.ndarray, " cell"],
        width: Float[np.ndarray, " cell"],
        uncertain: Bool[np.ndarray, " cell"] | None,
    ) -> StatisticsByName:
        """Sums along each curve. With limits, `uncertain` marks the cells to average them over.

        The errors need the covariance between points, so they take the spread of each
        replicate's contribution from the estimates that were kept.
        """
        point = self.pointwise(limits=uncertain is not None)
        order = np.argsort(curve, kind="stable")
        starts = np.flatnonzero(np.diff(curve[order], prepend=-1))

        def along(values: np.ndarray, weights: np.ndarray = width) -> np.ndarray:
            return np.add.reduceat((values * weights)[..., order], starts, axis=-1)

        table = {"imse": along(point["mse"]), "bias": along(np.abs(point["bias"]))}
        table |= {"variance": along(point["variance"]), "l1": along(point["l1"])}
        table["undefined"] = np.maximum.reduceat(point["undefined"][:, order], starts, axis=1)
        table["efficiency"] = _quotient(table["imse"][:1], table["imse"])

        contributions: dict[str, list] = {name: [] for name in ("imse", "bias", "variance", "l1")}
        for method in range(len(point["mean"])):
            own = {name: column[method] for name, column in point.items()}
            estimates = self.totals.column(method).T
            error, deviation = estimates - self.truth, estimates - own["mean"]
            terms = {
                "imse": error**2 - own["mse"],
                "bias": deviation * np.sign(own["bias"]),
                "variance": deviation**2 - own["variance"] * (1 - 1 / self.replicates),
                "l1": np.abs(error) - own["l1"],
            }
            defined, weights = np.isfinite(estimates), width / (1 - own["undefined"])
            for name, term in terms.items():
                contributions[name].append(along(np.where(defined, term, 0), weights))
        found = {name: np.stack(parts) for name, parts in contributions.items()}
        relative = found["imse"] / table["imse"][:, None]
        found["efficiency"] = (relative[:1] - relative) * table["efficiency"][:, None]
        for name, parts in found.items():
            table[f"{name}_se"] = parts.std(axis=1, ddof=1) / np.sqrt(self.replicates)
        if uncertain is not None:
            counted = width * uncertain
            for name in ("coverage", "width"):
                table[name] = along(point[name], counted) / along(np.ones(len(width)), counted)
        return table
