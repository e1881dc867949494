"""Run a library's loops inside `shard_map`.

There, the type of a loop's carry has to say over which devices it varies, from the first trip on.
JAX's own iterative solvers start theirs from constants, and so are refused.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._jax.transforms import variation, vary_like
from .._jax.types import Numeric, PyTree
from .._jax.unstable.jaxprs import (
    Code,
    JaxprEqn,
    Literal,
    Operand,
    apply_primitive,
    with_inner_code,
)
from .evaluate import evaluate


def with_all_varying(function: Callable[..., jax.Array], *inputs: PyTree) -> jax.Array:
    """`function` of pytrees of arrays, with every value in it varying as any input does."""
    if variation(inputs) is None:
        return function(*inputs)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), inputs)
    code = Code.of(jax.make_jaxpr(function)(*shapes))
    return _run(code, *jax.tree.leaves(vary_like(inputs, inputs)))[0]


def _run(code: Code, *inputs: jax.Array) -> list[jax.Array]:
    """The `inputs` all vary. So a value is made to only if it depends on none of them."""

    def varying(x: Numeric) -> jax.Array:
        return vary_like(jnp.asarray(x), inputs[:1])

    @functools.cache
    def retyped(aval: PyTree) -> PyTree:
        return jax.make_jaxpr(varying)(aval).out_avals[0]

    def rule(eqn: JaxprEqn, read: Callable[[Operand], jax.Array]) -> list[jax.Array]:
        operands = [varying(read(x)) if isinstance(x, Literal) else read(x) for x in eqn.invars]
        results = apply_primitive(with_inner_code(eqn, _run, retyped), *operands)
        return results if operands else list(map(varying, results))

    code = code._replace(constants=list(map(varying, code.constants)))
    pairs = zip(code.jaxpr.outvars, evaluate(code, inputs, rule), strict=True)
    return [varying(x) if isinstance(name, Literal) else x for name, x in pairs]
