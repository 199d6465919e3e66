"""Settings for the tests and the docstring examples."""

import jax

jax.config.update("jax_numpy_rank_promotion", "raise")

# A script for other processes, which changes JAX's settings as it is imported.
collect_ignore = ["tests/sharded_fits.py"]
