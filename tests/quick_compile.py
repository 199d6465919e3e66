"""Evaluate a JAX function a single time, when compiling it is all that costs."""

import jax


def once(fn, *arguments):
    """`fn` in float64, compiled without the optimiser; the results are NumPy's."""
    with jax.enable_x64(True):
        compiled = jax.jit(fn, compiler_options={"xla_backend_optimization_level": 0})
        return jax.device_get(compiled(*arguments))
