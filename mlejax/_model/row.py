"""One row's density as a function of y alone, and the mass it puts on its support."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._model import quadrature
from mlejax._model.density import Definition, call
from mlejax._model.faults import Check, check_mass
from mlejax._model.support import Finite, Range
from mlejax._model.units import units_of


@dataclasses.dataclass(frozen=True)
class Density:
    """``model`` at ``params`` for the covariates ``x`` of one row.

    ``like`` is an observed y, if there is one. It gives the form in which ``logpdf`` expects an
    outcome, and is a last resort in the search for the mass. ``shortcut`` is another way to
    compute the kernel, such as from the distribution's own few parameters.
    """

    model: Definition
    params: Any
    x: Any = None
    like: Any = None
    shortcut: Callable[[Any], Array] | None = None

    @property
    def dtype(self) -> Any:
        """The floating type of the computation."""
        return float_dtype()

    def kernel(self, y: Any) -> Array:
        """The user's ``logpdf``: without the constant if the model is to be normalised."""
        if self.shortcut is not None:
            return self.shortcut(y)
        model = self.model.logpdf.bare if self.model.normalize else self.model
        return units_of(model).logpdf(self.params, y, self.x)

    def outcomes(self) -> Any:
        """A finite support's outcomes along the first axis, in the form of ``like``."""
        assert isinstance(self.model.support, Finite)
        table = self.model.support.values
        if self.like is None:
            return jnp.asarray(table, self.dtype if table.dtype.kind == "f" else None)
        leaf, structure = self._single_leaf(table[0].size)
        if leaf.dtype.kind != "f" and (table.astype(leaf.dtype) == table).all():
            table = table.astype(leaf.dtype)
        return structure.unflatten([jnp.asarray(table.reshape(len(table), *leaf.shape))])

    def presenter(self) -> Callable[[Array], Any]:
        """The map from a floating node of a rule to the y that ``logpdf`` is given."""
        assert isinstance(self.model.support, Range)
        leaf, structure = self._single_leaf(1)

        def present(node: Array) -> Any:
            return structure.unflatten([node.reshape(leaf.shape)])

        if self.model.support.discrete:
            # Counts stay floating, where they cannot overflow, unless they are used as integers.
            plain = dataclasses.replace(self, shortcut=None)
            try:
                jax.eval_shape(lambda node: plain.kernel(present(node)), jnp.zeros((), self.dtype))
            except InputError:
                return lambda node: present(node.astype(bool if leaf.dtype == bool else int))
        return present

    def on_nodes(self) -> Callable[[Array], Array]:
        """The kernel as the rules call it."""
        present = self.presenter()
        return jax.jit(lambda node: self.kernel(present(node)))  # traced once for all its uses

    def domain(self) -> quadrature.Domain:
        """The bounds of a support that is a range."""
        support = self.model.support
        assert isinstance(support, Range)
        bounds = call("support", lambda p, _, x=None: support.bounds(p, x), self.params, (), self.x)
        lo, hi = (jnp.asarray(end, self.dtype) for end in bounds)
        if support.discrete:
            lo, hi = jnp.ceil(lo), jnp.floor(hi)
        return quadrature.Domain(lo, hi, support.discrete)

    def sample(self, key: Array) -> Any:
        """One outcome from the model's sampler."""
        return units_of(self.model).sample(key, self.params, self.x)

    def hint(self) -> Array | None:
        """The observed y as one number."""
        return None if self.like is None else self._single_leaf(1)[0].reshape(())

    def listed_log_masses(self) -> Array:
        """The kernel at a finite support's outcomes; -inf, with no derivative, if not finite."""
        outcomes = self.outcomes()
        seen = lax.stop_gradient(jax.vmap(self.kernel)(outcomes))
        live = jnp.isfinite(seen)
        # An impossible outcome may have NaN derivatives, so a possible one stands in for it.
        index = jnp.where(live, np.arange(len(live)), jnp.argmax(live))
        masses = jax.vmap(self.kernel)(jax.tree.map(lambda leaf: leaf[index], outcomes))
        return jnp.where(live, masses, -jnp.inf)

    def log_mass(self) -> tuple[Array, Check]:
        """log ∫ exp(kernel) over the support, differentiable; NaN if its check fails."""
        if isinstance(self.model.support, Finite):
            value, error = jax.nn.logsumexp(self.listed_log_masses()), jnp.zeros(())
        else:
            kernel, domain = self.on_nodes(), self.domain()
            peak = quadrature.locate(kernel, domain, self.hint())
            value, error = quadrature.log_integral(kernel, domain, peak)
        check = check_mass(lax.stop_gradient(value), error, normalized=False)
        return value * jnp.where(check.fault == 0, 1, jnp.nan), check

    def _single_leaf(self, size: int) -> tuple[Array, Any]:
        """The one array of ``like``, which must have as many numbers as an outcome."""
        leaves, structure = jax.tree.flatten(0.0 if self.like is None else self.like)
        if len(leaves) != 1 or np.size(leaves[0]) != size:
            raise InputError(
                f"support: {self.model.support!r} has outcomes of {size} number(s), but a row of "
                f"y has shape {jax.tree.map(np.shape, self.like)}. List vector outcomes with "
                "support.finite, or give the model a sampler in place of the support."
            )
        return jnp.asarray(leaves[0]), structure


def form_of(y: Any) -> Any:
    """Zeros in the form of `y`. Work that depends only on these is shared by all rows."""
    return jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf), jnp.result_type(leaf)), y)
