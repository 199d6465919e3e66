"""Settings for the tests and the docstring examples."""

import jax

jax.config.update("jax_numpy_rank_promotion", "raise")
