"""The large-sample bias of Aalen-Johansen in the copula scenario, and its derivative in theta.

    python -m experiments.bias_derivative [--n 50000] [--replicates 100]

The estimate is a step function of the observed times, so differentiating through simulated times
gives 0. The derivative is taken in two ways that do work: through the estimator's limit, and
through the estimator itself, with theta acting on the weights as a likelihood ratio.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

import msmjax as msm
from msmjax.scenarios import CopulaIllnessDeath, Uniform

P_ILL, S, T = 0.7, 0.6931, 1.6931
NAMES = ("p12", "p22")


def scenario(theta: float | Array) -> CopulaIllnessDeath:
    return CopulaIllnessDeath(theta=theta, p_ill=P_ILL, censoring=Uniform(0, 4))


def truth(theta: Array) -> Array:
    return scenario(theta).truth(S, jnp.array([T]))[0, :2, 1]


def limit(theta: Array) -> Array:
    """What the estimates of p12 and p22 converge to, whatever the independent censoring.

    The estimator's hazards converge to flows over occupation probabilities, and its occupation
    probabilities to the true ones, Markov or not (Datta and Satten 2001).
    """
    nodes, widths = np.polynomial.legendre.leggauss(32)
    times = np.concatenate([[S, T], S + (T - S) * (nodes + 1) / 2])
    healthy, ill, _ = scenario(theta).truth(0.0, times)[:, 0].T
    # The first gap is a unit exponential, so the flow into illness is P_ILL times the healthy.
    inflow = (T - S) / 2 * widths @ (P_ILL * healthy[2:] / ill[2:])
    p22 = ill[1] / ill[0] * jnp.exp(-inflow)
    return jnp.stack([(ill[1] - ill[0] * p22) / healthy[0], p22])


@jax.jit
def bias_and_derivative(theta: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: limit(x) - truth(x), (theta,), (jnp.ones_like(theta),))


@jax.jit
def estimate_and_derivative(sample: msm.Sample, theta: Array) -> tuple[Array, Array]:
    """On a sample drawn at `theta`. Only the second gap's law depends on it."""
    ill = sample.stays[1]

    def likelihood(theta: Array) -> Array:
        def survival(gap: Array) -> Array:
            return jnp.exp(scenario(theta).gaps.log_survival_given(ill.entry, gap))

        gap = ill.exit - ill.entry
        alive, slope = jax.jvp(survival, (gap,), (jnp.ones_like(gap),))
        return jnp.where(ill.ending > 0, -slope, alive)

    def estimate(other: Array) -> Array:
        change = jnp.where(ill.present, likelihood(other) / likelihood(theta) - 1, 0)
        weights = sample.weight.at[ill.subject].add(change)
        return msm.AalenJohansen()(sample, S, [T], weights=weights)[0, :2, 1]

    return jax.jvp(estimate, (theta,), (jnp.ones_like(theta),))


def padded_sample(data: msm.Histories) -> msm.Sample:
    """Arrays of one size for every data set, so that one program serves them all."""
    n, sample = len(data), data.sample

    def pad(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
        return np.pad(values, (0, size - len(values)), constant_values=fill)

    stays = jax.tree.map(lambda values: pad(values, n), sample.stays)
    grid = pad(sample.grid, 2 * n + 1, np.inf)
    return msm.Sample(grid, stays, sample.recruited_slot, sample.weight, sample.graph)


def run(n: int, replicates: int, thetas: tuple[float, ...] = (-0.5, 0.0, 0.5, 1.0)) -> pd.DataFrame:
    rows = []
    with jax.enable_x64(True):
        true_curve = jax.jit(lambda theta: jnp.stack(jax.jvp(truth, (theta,), (1.0,))))
        for seed, theta in enumerate(thetas):
            at = np.float64(theta)
            samples = (
                padded_sample(msm.simulate(scenario(theta), n=n, seed=seed, replicate=k))
                for k in range(replicates)
            )
            errors = np.array([estimate_and_derivative(x, at) for x in samples]) - true_curve(at)
            exact = np.array(bias_and_derivative(at))
            mean, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(replicates)
            for index, name in enumerate(NAMES):
                row = {"theta": theta, "probability": name}
                for order, kind in enumerate(("bias", "derivative")):
                    row[kind] = float(exact[order, index])
                    row[f"{kind}_simulated"] = float(mean[order, index])
                    row[f"{kind}_mc_error"] = float(spread[order, index])
                rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=50_000)
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    print(f"Bias of aj for P({S}, {T}), and its derivative in theta")
    print(run(arguments.n, arguments.replicates).round(4).to_string(index=False))


if __name__ == "__main__":
    main()
