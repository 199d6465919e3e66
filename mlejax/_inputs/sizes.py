"""Sort groups into a few classes of size, each of which is padded to one length."""

import numpy as np

# A further class costs a compilation, which is worth at least this many rows of padding.
_ROWS_PER_CLASS = 2**16


def _rounded(sizes: np.ndarray) -> np.ndarray:
    """The next of 4, 6, 8, 12, 16, 24, …, so that other data sets meet the same programs."""
    step = 2 ** np.maximum(np.frexp(np.maximum(sizes, 4))[1].astype(np.int64) - 2, 0)
    return -(-np.maximum(sizes, 4) // step) * step


def padded_lengths(sizes: np.ndarray) -> np.ndarray:
    """The length of each group's class.

    The classes minimise the padded rows plus a price for each class, by dynamic programming over
    the at most 60 candidate lengths. The price is half the data or more, so there are few classes;
    and a huge group never shares one with many small ones.
    """
    lengths, which, counts = np.unique(_rounded(sizes), return_inverse=True, return_counts=True)
    price, before = max(sizes.sum() // 2, _ROWS_PER_CLASS), np.append(0, np.cumsum(counts))
    best, firsts = [0], []
    for last, length in enumerate(lengths):
        costs = np.array(best) + (before[last + 1] - before[: last + 1]) * length + price
        firsts.append(int(np.argmin(costs)))
        best.append(costs.min())
    chosen, end = lengths.copy(), len(lengths)
    while end:
        chosen[firsts[end - 1] : end] = lengths[end - 1]
        end = firsts[end - 1]
    padded = chosen[which]
    for length in np.unique(chosen):  # Groups that are all of one size need no padding.
        own = sizes[padded == length]
        if own.min() == own.max():
            padded[padded == length] = own[0]
    return padded
