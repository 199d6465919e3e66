"""How groupings nest, and how their rows are laid out. Codes may have a problem axis first."""

import numpy as np

from mlejax._model.effects.groupings import Chunks, Grouping, Structure

# What scattering a row or a chunk costs, beside the rest of a row's work; and the widths to try.
_SCATTER, _WIDTHS = 2, (2, 3, 4, 6, 8, 12, 16, 32)


def arranged(
    groupings: list[Grouping], codes: dict[str, np.ndarray]
) -> tuple[Structure, np.ndarray | None]:
    """The structure of these groupings, and each row's slot in any chunks."""
    groupings = sorted(groupings, key=lambda own: (-own.count * own.size, own.name))
    chain = _chain(groupings, codes)
    chunks, slots = _chunked(codes[chain[0].name], chain[0].count)
    crossed = (own for own in groupings if own not in chain)
    return Structure((*chain, *crossed), len(chain), chunks), slots


def straddling(inner: np.ndarray, outer: np.ndarray, count: int) -> np.ndarray:
    """Flags on some row of each of the `count` inner groups that lies in several outer ones."""
    inner, outer = np.broadcast_arrays(inner, outer)
    parents = np.zeros((*inner.shape[:-1], count), outer.dtype)
    np.put_along_axis(parents, inner, outer, axis=-1)
    return np.take_along_axis(parents, inner, axis=-1) != outer


def _chain(groupings: list[Grouping], codes: dict[str, np.ndarray]) -> list[Grouping]:
    """The nested groupings that hold the most effects, from the finest outwards."""

    def is_within(inner: Grouping, outer: Grouping) -> bool:
        return not straddling(codes[inner.name], codes[outer.name], inner.count).any()

    def size(chain: list[Grouping]) -> int:
        return sum(own.count * own.size for own in chain)

    chains: list[list[Grouping]] = []
    for own in sorted(groupings, key=lambda own: -own.count):
        inner = [chain for chain in chains if is_within(chain[-1], own)]
        chains.append([*max(inner, key=size, default=[]), own])
    return max(chains, key=size)


def _chunked(codes: np.ndarray, count: int) -> tuple[Chunks | None, np.ndarray | None]:
    """The cheapest chunks for these groups, if any are cheaper than none, and each row's slot."""
    if not codes.size:
        return None, None
    rows = np.atleast_2d(codes)
    joint = (rows + count * np.arange(len(rows))[:, None]).ravel()
    sizes = np.bincount(joint, minlength=len(rows) * count).reshape(len(rows), count)
    options = [Chunks(count, int(sizes.max()), True)]
    options += [Chunks(int((-(-sizes // w)).sum(axis=1).max()), w, False) for w in _WIDTHS]
    costs = [own.count * (own.width + _SCATTER * (not own.are_groups)) for own in options]
    if min(costs) > (1 + _SCATTER) * rows.shape[1] / 1.5:
        return None, None
    chunks, order = options[int(np.argmin(costs))], np.argsort(joint, kind="stable")
    within = np.empty(len(joint), int)
    within[order] = np.arange(len(joint)) - (np.cumsum(sizes) - sizes.ravel())[joint[order]]
    taken = np.maximum(-(-sizes // chunks.width), chunks.are_groups)
    chunk = (np.cumsum(taken, axis=1) - taken).ravel()[joint] + within // chunks.width
    slots = chunk * chunks.width + within % chunks.width
    return chunks, slots.reshape(codes.shape).astype(np.int32)
