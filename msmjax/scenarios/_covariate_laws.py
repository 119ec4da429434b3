"""Laws of covariates and of frailties."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from msmjax.scenarios._laws import Law, Nodes, normal_nodes
from msmjax.scenarios._parameters import (
    computed_once,
    exponentials,
    log,
    number,
    require,
    require_positive,
)


class Normal(Law):
    """The normal law with this `mean` and standard deviation `sd`, for a covariate."""

    mean: float = eqx.field(default=0.0, converter=number)
    sd: float = eqx.field(default=1.0, converter=number)

    def __check_init__(self) -> None:
        require(self, "mean", lambda _: True, "finite")
        require_positive(self, "sd")

    @property
    def can_be_negative(self) -> bool:
        return True

    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        return self.mean + self.sd * jax.random.normal(key, (n,))

    def nodes(self, count: int) -> Nodes:
        scores, weights = normal_nodes(count)
        return self.mean + self.sd * scores, weights


class LogNormal(Law):
    """A value whose logarithm is normal, with the mean `meanlog` and the deviation `sdlog`."""

    meanlog: float = eqx.field(default=0.0, converter=number)
    sdlog: float = eqx.field(default=1.0, converter=number)

    def __check_init__(self) -> None:
        require(self, "meanlog", lambda _: True, "finite")
        require_positive(self, "sdlog")

    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        return jnp.exp(self.meanlog + self.sdlog * jax.random.normal(key, (n,)))

    def nodes(self, count: int) -> Nodes:
        scores, weights = normal_nodes(count)
        return jnp.exp(self.meanlog + self.sdlog * scores), weights


class Bernoulli(Law):
    """1 with this `probability`, and otherwise 0."""

    probability: float = eqx.field(default=0.5, converter=number)

    def __check_init__(self) -> None:
        require(self, "probability", lambda p: 0 <= p <= 1, "from 0 to 1")

    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        return computed_once(jax.random.bernoulli(key, self.probability, (n,)).astype(float))

    def nodes(self, count: int) -> Nodes:
        return jnp.arange(2.0), jnp.array([1 - self.probability, self.probability])


class Gamma(Law):
    """The gamma law with this `variance` and `mean`, which are given by name."""

    variance: float = eqx.field(converter=number, kw_only=True)
    mean: float = eqx.field(default=1.0, converter=number, kw_only=True)

    def __check_init__(self) -> None:
        require_positive(self, "variance", "mean")

    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        # Marsaglia and Tsang's method for shape + 1, in rounds: JAX's loops over each value.
        shape = self.mean**2 / self.variance
        centre = shape + 2 / 3

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            number, values = state
            for_score, for_test = jax.random.split(jax.random.fold_in(for_rounds, number))
            score = jax.random.normal(for_score, (n,))
            cube = (1 + score / jnp.sqrt(9 * centre)) ** 3
            log_ratio = score**2 / 2 + centre * (1 - cube + log(jnp.abs(cube)))
            accepted = (values <= 0) & (cube > 0) & ~(exponentials(for_test, (n,)) < -log_ratio)
            return number + 1, jnp.where(accepted, centre * cube, values)

        def unfinished(state: tuple[Array, Array]) -> Array:
            return (state[1] <= 0).any() & (state[0] < 100)

        for_rounds, for_shrinking = jax.random.split(key)
        _, values = lax.while_loop(unfinished, attempt, (jnp.uint32(0), jnp.zeros(n)))
        return values * jnp.exp(-exponentials(for_shrinking, (n,)) / shape) * self.mean / shape

    def nodes(self, count: int) -> Nodes:
        """The trapezoidal rule in the logarithm, whose long left tail is drawn in. Gauss's rule
        would miss the few with small values, who are all that is left after a long time."""
        relative = self.variance / self.mean**2
        spread = jnp.sqrt(relative / (1 + relative))
        highest = jnp.log1p(jnp.sqrt(30 * relative) + 15 * relative) / spread
        steps = jnp.linspace(-4 - jnp.log(2 + 15 * relative), highest, max(count, 16))
        stretch = jnp.exp(-steps - 4)
        logs = spread * (steps - stretch)
        weights = jax.nn.softmax((logs - jnp.expm1(logs)) / relative + jnp.log1p(stretch))
        return self.mean * jnp.exp(logs), weights
