"""Forward mode through code that has only a reverse rule, by transposing that rule."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial

from .._jax.derivatives import hoisted
from .._jax.tangents import of_moving_inputs
from .._jax.types import PyTree
from .._jax.unstable.tracing import is_symbolic_zero
from .primitives import names_in
from .structure import jaxpr_of


def with_forward_rule(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`function(*inputs)`, with a forward derivative even if it uses `jax.custom_vjp`."""
    call = hoisted(lambda: function(*inputs))
    reverse_only = "custom_vjp_call" in names_in(jaxpr_of(call))
    return _by_transposing(call) if reverse_only else call()


@jax.custom_jvp
def _by_transposing(call: Partial) -> PyTree:
    return call()


@functools.partial(_by_transposing.defjvp, symbolic_zeros=True)
def _by_transposing_jvp(primals: tuple[Partial], tangents: PyTree) -> tuple[PyTree, PyTree]:
    tangents = jax.tree.map(lambda x: None if is_symbolic_zero(x) else x, tangents)
    partial, point, changes = of_moving_inputs(lambda call: call(), primals, tangents)
    floating, pull_back, result = jax.vjp(partial, point, has_aux=True)
    (tangent,) = jax.vjp(pull_back, floating)[1]((changes,))
    return result, jax.tree.map(
        lambda x, t: np.zeros(x.shape, jax.dtypes.float0) if t is None else t, result, tangent
    )
