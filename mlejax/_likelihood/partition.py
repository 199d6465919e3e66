"""Part the parameters into groups and a border, by which rows read them.

Rows are labelled by what one lookup finds. A parameter that only rows of one label read belongs to
that group, and any other to the border. So no row joins two groups, whatever the codes are.
"""

from typing import NamedTuple

import numpy as np

from mlejax._model.space import Space

# Larger blocks would be no small problems, and all groups are padded to the largest.
_LARGEST_BLOCK = 64


class Layout(NamedTuple):
    """The positions in a vector that each group has, padded with −1; and those of the border."""

    groups: np.ndarray
    border: np.ndarray


class Partition(NamedTuple):
    """The layouts of `theta` and of u, and each row's group: one past the last if it has none."""

    entries: Layout
    coordinates: Layout
    rows: np.ndarray


def partition(space: Space, read: np.ndarray, direct: np.ndarray) -> Partition | None:
    """The partition that is cheapest to factor, if there is any.

    `read` has a line for each lookup, with the entry of `theta` that each row finds, or −1.
    `direct` are the entries that are used in any other way.
    """
    items = space.items
    # What is no parameter is one more item, without coordinates.
    sizes = np.bincount(items.of_coordinates, minlength=items.total + 1)
    found = np.append(items.of_entries, items.total)[read]
    seen = np.zeros((len(found), len(sizes)), bool)
    for flags, line in zip(seen, found, strict=True):
        flags[line] = True
    shared = np.zeros(len(sizes), bool)
    shared[items.of_entries[direct]] = True
    best, least = None, np.inf
    for labels in (found[k] for k in np.argsort(-seen.sum(axis=1), kind="stable")):
        # An item that no row reads is a group of its own.
        owner = np.arange(len(sizes)) + len(sizes)
        owner[found] = labels[None, :]
        in_border = shared.copy()
        in_border[found[owner[found] != labels[None, :]]] = True
        # A second code stays in the border as a whole, though a rare level lie within one group.
        crossed = 2 * (seen & in_border[None, :]).sum(axis=1) > seen.sum(axis=1)
        in_border |= seen[crossed].any(axis=0)
        counts = np.bincount(owner, sizes * ~in_border, 2 * len(sizes))
        block, border = counts.max(), sizes[in_border].sum()
        cost = np.count_nonzero(counts) * block * (block + border) ** 2 + float(border) ** 3
        if 0 < block <= _LARGEST_BLOCK and cost < least:
            best, least = (labels, owner, in_border, counts > 0), cost
        if best is not None and block <= len(found) and not crossed.any():
            break
    if best is None:
        return None
    labels, owner, in_border, exists = best
    count = int(exists.sum())
    numbers = np.where(exists, np.cumsum(exists) - 1, count)
    group = np.where(sizes == 0, count + 1, np.where(in_border, count, numbers[owner]))
    entries = np.where(space.free, group[items.of_entries], count + 1)
    coordinates = group[items.of_coordinates]
    return Partition(_laid_out(entries, count), _laid_out(coordinates, count), numbers[labels])


def _laid_out(group: np.ndarray, count: int) -> Layout:
    """The border's number is `count`, and a higher one is left out."""
    local = np.flatnonzero(group < count)
    local = local[np.argsort(group[local], kind="stable")]
    sizes = np.bincount(group[local], minlength=count)
    groups = np.full((count, sizes.max()), -1)
    groups[np.arange(sizes.max())[None, :] < sizes[:, None]] = local
    return Layout(groups, np.flatnonzero(group == count))
