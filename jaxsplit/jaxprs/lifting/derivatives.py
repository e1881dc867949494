"""Lift code that has a derivative rule of its own, together with that rule.

The rule is traced as the plain function's derivative, and that trace is lifted like any other.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.tangents import push_forward
from ..._jax.types import PyTree
from ..._jax.unstable.jaxprs import Code, JaxprEqn, called_code, run_equation
from ..._jax.unstable.tracing import is_symbolic_zero
from .loops import Run
from .values import (
    Real,
    Value,
    as_lifted,
    from_cotangent,
    is_floating,
    is_lifted,
    plain,
    to_cotangent,
)


def lift_function(run: Run, function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`function` of pytrees that hold a `Real` or a `Pair` in place of some arrays."""
    leaves, structure = jax.tree.flatten(inputs, is_lifted)
    places = [k for k, x in enumerate(leaves) if is_lifted(x)]
    results = []

    def of_lifted(*values: jax.Array) -> list[jax.Array]:
        given = dict(zip(places, values, strict=True))
        whole = jax.tree.unflatten(structure, [given.get(k, x) for k, x in enumerate(leaves)])
        flat, shape = jax.tree.flatten(function(*whole))
        results.append(shape)
        return flat

    lifted = [leaves[k] for k in places]
    closed = jax.make_jaxpr(of_lifted)(*map(plain, lifted))
    return jax.tree.unflatten(results[0], run(Code.of(closed), lifted))


def _primal(run: Run, eqn: JaxprEqn) -> Callable[..., list[Value]]:
    return lambda *xs: list(map(as_lifted, run(called_code(eqn), xs)))


def forward_rule(run: Run, eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    """A call with a forward rule, lifted together with that rule."""
    if not any(is_floating(var.aval) for var in eqn.outvars):
        return run(called_code(eqn), xs)
    function = jax.custom_jvp(_primal(run, eqn))

    def derivative(xs: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[PyTree, PyTree]:
        return push_forward(lambda *xs: run_equation(eqn, *xs), xs, tangents)

    def rule(xs: Sequence[Value], tangents: Sequence[Value]) -> tuple[PyTree, PyTree]:
        results, changes = lift_function(run, derivative, xs, tuple(map(_moving, tangents)))
        changes = [
            np.zeros(jnp.shape(x), jax.dtypes.float0) if change is None else as_lifted(change)
            for x, change in zip(results, changes, strict=True)
        ]
        return list(map(as_lifted, results)), changes

    function.defjvp(rule, symbolic_zeros=True)
    return function(*xs)


def _moving(tangent: Value) -> Value:
    """`tangent` as arrays, or None if it is known to be 0."""
    leaves = jax.tree.leaves(tangent)
    if all(is_symbolic_zero(x) or x.dtype == jax.dtypes.float0 for x in leaves):
        return None
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) if is_symbolic_zero(x) else x, tangent
    )


def reverse_rule(run: Run, eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    """A call with a reverse rule, lifted together with that rule."""
    primal, closure = _primal(run, eqn), eqn.params["num_consts"]
    free = [k for k, x in enumerate(xs) if k >= closure and is_floating(plain(x))]

    def pulled_back(xs: Sequence[jax.Array], cotangents: list[jax.Array]) -> dict[int, jax.Array]:
        def of_free(moving: dict[int, jax.Array]) -> list[jax.Array]:
            results = run_equation(eqn, *(moving.get(k, x) for k, x in enumerate(xs)))
            return list(filter(is_floating, results))

        return jax.vjp(of_free, {k: xs[k] for k in free})[1](cotangents)[0]

    def backward(xs: Sequence[Value], cotangents: list[Value]) -> tuple[Value, ...]:
        given = [from_cotangent(x) for x in cotangents if is_lifted(x)]
        pulled = lift_function(run, pulled_back, xs, given)
        return tuple(to_cotangent(pulled[k], x) if k in free else None for k, x in enumerate(xs))

    function = jax.custom_vjp(primal)
    function.defvjp(lambda *xs: (primal(*xs), xs), backward)
    return function(*xs)


def linear_solve(run: Run, eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    """`lax.custom_linear_solve`, with its product and its solvers lifted."""
    jaxprs, edges = eqn.params["jaxprs"], np.cumsum([0, *eqn.params["const_lengths"]])
    of_product, _, of_solve, of_transposed = (xs[edges[k] : edges[k + 1]] for k in range(4))
    constants, b = xs[: edges[-1]], list(map(as_lifted, xs[edges[-1] :]))
    count = len(b)
    if not any(map(is_lifted, constants)) and all(isinstance(x, Real) for x in b):
        # A constant real matrix: the user's solver gets the real vectors that it was written for.
        real = run_equation(eqn, *constants, *map(plain, b))
        imaginary = run_equation(eqn, *constants, *(x.value.imag for x in b))
        return [*map(Real, map(jax.lax.complex, real[:count], imaginary)), *real[count:]]

    def product(x: list[Value]) -> list[Value]:
        return list(map(as_lifted, run(Code.of(jaxprs.matvec), [*of_product, *x])))

    def solve(_: object, b: list[Value]) -> tuple[list[Value], list[Value]]:
        results = list(map(as_lifted, run(Code.of(jaxprs.solve), [*of_solve, *b])))
        return results[:count], results[count:]

    def solve_transposed(_: object, b: list[Value]) -> tuple[list[Value], list[Value]]:
        results = run(Code.of(jaxprs.transpose_solve), [*of_transposed, *map(from_cotangent, b)])
        return list(map(to_cotangent, results, b)), list(map(as_lifted, results[count:]))

    transposed = None if jaxprs.transpose_solve is None else solve_transposed
    x, more = jax.lax.custom_linear_solve(product, b, solve, transposed, has_aux=True)
    return [*x, *more]
