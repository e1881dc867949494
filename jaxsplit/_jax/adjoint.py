"""A function with an adjoint of its own, which needs only the inputs and the result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .trees import all_finite, is_inexact, select, up_to, with_leaves
from .types import PyTree, TreeStructure
from .unstable.linear_map import Arrays, linear_map
from .unstable.tracing import is_symbolic_zero

Function = Callable[[PyTree], PyTree]
# From the inputs, a flag for each of their leaves that is differentiated, the result and its
# cotangent, to the cotangent of the inputs. In both cotangents, None stands for a leaf of zeros.
Adjoint = Callable[[PyTree, PyTree, PyTree, PyTree], PyTree]


def with_adjoint(for_value: Function, for_tangent: Function, adjoint: Adjoint) -> Function:
    """`for_value`. Forward mode differentiates `for_tangent`, and reverse mode calls `adjoint`."""

    @jax.custom_jvp
    def function(inputs: PyTree) -> PyTree:
        result = for_value(inputs)
        # This changes nothing. But `vmap` needs each floating leaf to have lanes, as in the rule.
        is_finite = all_finite(list(filter(is_inexact, jax.tree.leaves(result))))
        return jax.tree.map(lambda x: select(is_finite, x, x) if is_inexact(x) else x, result)

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        result, changes = function(*primals), jax.tree.leaves(tangents)
        moving = {k: x for k, x in enumerate(changes) if not is_symbolic_zero(x)}
        known = jax.tree.leaves((*primals, result))
        structure: TreeStructure = jax.tree.structure((*primals, result))
        floating = [k for k in range(len(changes), len(known)) if is_inexact(known[k])]
        places, count = list(moving), len(known)

        def forward(known: Arrays, vector: Arrays) -> Arrays:
            inputs = structure.unflatten(known)[0]

            def of_moving(xs: Arrays) -> Arrays:
                result = for_tangent(with_leaves(inputs, dict(zip(places, xs, strict=True))))
                return list(filter(is_inexact, jax.tree.leaves(result)))

            return jax.jvp(of_moving, ([known[k] for k in places],), (vector,))[1]

        def transposed(known: Arrays, vector: Arrays) -> Arrays:
            (inputs, result), given = (
                structure.unflatten(known),
                dict(zip(floating, vector, strict=True)),
            )
            flags = structure.unflatten(k in places for k in range(count))[0]
            cotangent = structure.unflatten(map(given.get, range(count)))[1]
            found = up_to(inputs, adjoint(inputs, flags, result, cotangent))
            return [jnp.zeros_like(known[k]) if found[k] is None else found[k] for k in places]

        mapped = iter(linear_map(forward, transposed, known, floating, list(moving.values())))
        return result, jax.tree.map(
            lambda x: next(mapped) if is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0),
            result,
        )

    function.defjvp(rule, symbolic_zeros=True)
    return function
