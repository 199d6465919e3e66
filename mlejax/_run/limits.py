"""Limits of size, checked before anything is allocated."""

from mlejax._core.errors import InputError

# A p × p matrix of this order takes 200 MB, and a fit holds several.
MAX_DENSE = 5000
# The part of an arrow between its groups and its border is dense: 1 GB, and a fit holds several.
MAX_EDGE = 2**27
MAX_PATH_BYTES = 2**32


def check_dense(size: int, what: str, remedy: str) -> None:
    """Refuse work that needs a dense matrix of more than `MAX_DENSE` rows."""
    if size > MAX_DENSE:
        raise InputError(
            f"{what} needs a {size} × {size} matrix, and the limit is {MAX_DENSE} parameters. "
            f"{remedy}"
        )


def check_matrix_method(size: int) -> None:
    """Refuse a method that would hold the whole information, or a matrix as large."""
    check_dense(
        size,
        "This method",
        "Use method='lbfgs', 'polak_ribiere' or an optax optimiser, which form no matrix. A "
        "parameter for each group, as in params['a'][x['g']], does not count in one plain fit by "
        "method='auto', if nothing else uses it: see docs/scaling.md.",
    )


def check_path(problems: int, max_steps: int, size: int) -> None:
    """Refuse to record more than `MAX_PATH_BYTES` of iterates."""
    needed = 8 * problems * (max_steps + 1) * (size + 1)
    if needed > MAX_PATH_BYTES:
        raise InputError(
            f"record=True needs {needed / 2**30:.1f} GiB for {problems:,} × {max_steps:,} "
            f"steps, and the limit is {MAX_PATH_BYTES / 2**30:.0f} GiB. Lower max_steps, or "
            "record a few problems at a time."
        )
