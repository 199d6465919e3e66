"""Keep a batch of factorisations within what the device's library can take at once.

In jaxlib 0.10.2 a batched call hands parts of its batch to XLA's thread pool and waits for them,
though it runs in that pool itself. Once every thread of the pool waits so, none ever goes on. A
lock is no cure, since one program may make several calls at once. But a call on one matrix, or on
a batch of little work, is never divided; so every larger one becomes a loop of those.

cuSOLVER refuses the eigenvalues of some 30,000 matrices at once, and takes a workspace for each
that the program does not declare. There too a larger batch becomes a loop.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.extend.core import JaxprEqn

from mlejax._jaxpr.substitution import with_substitutes
from mlejax._jaxpr.tape import bind

FACTORISATIONS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)
# jaxlib divides a batch of 200,000 operations or more, and reckons under 100n³ to a matrix.
_UNDIVIDED_CUBES = 1999
# Later versions divide none, and would only be slowed by the loops.
_DIVIDES = tuple(map(int, jaxlib.__version__.split(".")[:2])) < (0, 12)
_SPECTRAL, MOST_SPECTRA = frozenset({"eigh", "svd"}), 2**12


def undivided(fn: Callable[..., Any], for_vmap: bool = False) -> Callable[..., Any]:
    """`fn`, with no LAPACK call that a CPU would divide, or a GPU refuse.

    With `for_vmap` that holds under a later `vmap` too, but the result has no reverse mode.
    """
    return with_substitutes(fn, functools.partial(in_turn, for_vmap=for_vmap))


def in_turn(eqn: JaxprEqn, for_vmap: bool = False) -> Callable[..., Any] | None:
    """The substitute for a call that would be divided or refused."""
    if eqn.primitive.name not in (FACTORISATIONS if _DIVIDES else _SPECTRAL):
        return None
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    matrices = max((aval.shape for aval in avals), key=len)
    rank = len(matrices) - 2
    order = max(max(aval.shape[rank:], default=1) for aval in avals)
    on_cpu = max(_UNDIVIDED_CUBES // max(order, 1) ** 3, 1) if _DIVIDES else sys.maxsize
    elsewhere = MOST_SPECTRA if eqn.primitive.name in _SPECTRAL else sys.maxsize
    if math.prod(matrices[:rank]) <= min(on_cpu, elsewhere) and not for_vmap:
        return None

    def looped(most: int, *arrays: Any) -> list[Any]:
        batch = arrays[0].shape[: rank + arrays[0].ndim - avals[0].ndim]
        if math.prod(batch) <= most:
            return bind(eqn, *arrays)
        flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in arrays]
        results = lax.map(lambda own: bind(eqn, *own), flat, batch_size=most if most > 1 else None)
        return [a.reshape(*batch, *a.shape[1:]) for a in results]

    def anywhere(*arrays: Any) -> list[Any]:
        cpu, default = (functools.partial(looped, most) for most in (on_cpu, elsewhere))
        return lax.platform_dependent(*arrays, cpu=cpu, default=default)

    mapped = jax.custom_batching.custom_vmap(anywhere)

    @mapped.def_vmap
    def _(size: int, batched: Any, *arrays: Any) -> tuple[list[Any], list[bool]]:
        pairs = zip(arrays, batched, strict=True)
        results = mapped(*(a if own else jnp.broadcast_to(a, (size, *a.shape)) for a, own in pairs))
        return results, [True] * len(results)

    return lambda *arrays: (mapped if for_vmap else anywhere)(*arrays)
