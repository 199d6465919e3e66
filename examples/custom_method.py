"""A direction of your own: the gradient times the step length of Barzilai and Borwein (1988)."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import mlejax as mle


@dataclasses.dataclass(frozen=True)
class BarzilaiBorwein(mle.directions.Direction):
    def init(self, terrain):
        # The state is the last position and gradient.
        return jnp.full((2, terrain.size), jnp.nan, terrain.dtype)

    def update(self, state, point):
        step, fall = point.position - state[0], state[1] - point.gradient
        length = step @ fall / (fall @ fall)
        length = jnp.where(length > 0, length, 1 / jnp.sum(self.terrain.weights))
        return length * point.gradient, jnp.stack([point.position, point.gradient])


def logistic(beta, y, x):
    return y * (x @ beta) - jnp.logaddexp(0, x @ beta)


rng = np.random.default_rng(0)
x = rng.normal(size=(200, 3))
y = rng.logistic(size=(1000, 200)) < x @ [1.0, -0.5, 0.0]
method = mle.Method(BarzilaiBorwein(), mle.steps.Backtracking())
fits = mle.fit_batch(logistic, y, x, init=np.zeros(3), method=method)
print(fits, "in a mean of", fits.n_steps.mean(), "steps")
print("mean estimate:", fits.params.mean(axis=0).round(2))
