"""The covariates of a regression: a design matrix, alone or in a dict with other columns."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

import mlejax as mle

Columns = dict[str, Array]
FROM_FRAME = "From a data frame, make one with mle.design('a + b', frame) or frame.to_numpy()."


def read_design(name: str, design: Any, rank: int) -> Array:
    """`design` as floats. `rank` is 1 for one row, and 2 for a whole problem."""
    if isinstance(design, Mapping | tuple):
        raise mle.InputError(f"{name} must be a matrix. {FROM_FRAME}")
    if jnp.ndim(design) != rank:
        raise mle.InputError(
            f"{name} has {jnp.ndim(design) + 2 - rank} axes per problem, and must be a matrix with "
            "a column per coefficient. For one covariate pass x[:, None], or with an intercept "
            "np.column_stack([np.ones(len(x)), x])."
        )
    return jnp.asarray(design, float)


def read_columns(x: Any, extras: tuple[str, ...], rank: int) -> Columns:
    """`x` as a dict of ``"design"`` and those of `extras` that it has."""
    if x is None:
        raise mle.InputError("x is missing. Pass the design matrix, with a column per coefficient.")
    if not isinstance(x, Mapping):
        return {"design": read_design("x", x, rank)}
    if "design" not in x or x.keys() - {"design", *extras}:
        raise mle.InputError(
            f"x has the columns {list(x)}. This model takes a design matrix, or a dict of 'design' "
            f"with any of {list(extras)}. {FROM_FRAME}"
        )
    columns = {"design": read_design("x['design']", x["design"], rank)}
    for name in x.keys() - {"design"}:
        if isinstance(x[name], Mapping | tuple) or jnp.ndim(x[name]) != rank - 1:
            raise mle.InputError(f"x[{name!r}] must be a vector, with one number per row.")
        columns[name] = jnp.asarray(x[name], None if name == "strata" else float)
    return columns


def predictor(beta: Any, columns: Columns, name: str = "beta") -> Array:
    """design @ beta + offset."""
    design = columns["design"]
    if jnp.shape(beta)[:1] != design.shape[-1:]:
        raise mle.InputError(
            f"{name} has shape {jnp.shape(beta)}, but the design has {design.shape[-1]} columns. "
            "Give one coefficient per column; no intercept is added."
        )
    eta = design @ beta
    return eta + columns["offset"] if "offset" in columns else eta
