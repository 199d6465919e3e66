"""What a search, or its examination, found."""

from typing import NamedTuple

from jax import Array

# Marks the coordinates along which the objective has levelled off.
LEVEL = 2
# Marks them all, on an edge that the rows set.
EDGE = 3
# Marks those that scale a predictor whose random effects separate the rows.
SEPARATING = 4


class Solution(NamedTuple):
    """The end of a search, in its coordinates u.

    Attributes:
        value: The objective there; or minus the gain that remains, if the search has yielded.
        factor: F with covariance F Fᵀ; a coordinate that is held has a row of zeros. None if the
            problem is too large.
        involved: +1 or −1 for each coordinate that the status concerns, by the way it is heading.
        path: A row per iterate, holding its position and its value; NaN after the last.
        limit: From an examination: the `Estimates`'s factor for an asymptote or a ridge.
    """

    position: Array
    value: Array
    status: Array
    n_steps: Array
    factor: Array | None
    involved: Array
    path: Array | None
    limit: Array | None = None
