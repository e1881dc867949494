"""Replace some equations of a function by others with the same results, at any depth.

A derivative rule that the function holds is rewritten too, when a derivative asks for it.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from .._jax.tangents import push_forward
from .._jax.trees import is_inexact
from .._jax.types import PyTree
from .._jax.unstable.jaxprs import (
    Code,
    Jaxpr,
    JaxprEqn,
    Operand,
    called_code,
    inner_jaxprs,
    name_of,
    run_equation,
    with_inner_code,
)
from .._jax.unstable.tracing import is_symbolic_zero, settings
from .evaluate import code_of, evaluate
from .primitives import Is, has


class Rewrite(abc.ABC):
    """A way to replace equations. An instance is a part of the compile cache's key."""

    @abc.abstractmethod
    def concerns(self, eqn: JaxprEqn) -> bool:
        """Whether to replace `eqn`, or, if it holds a derivative rule, to rewrite that."""

    def targets(self, jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
        """The equations that it `concerns`. A rewrite may spare some for what comes before them."""
        return filter(self.concerns, jaxpr.eqns)

    def replace(self, eqn: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        """The results of an equation that this rewrite `concerns`."""
        return run_equation(eqn, *operands)

    def tracing(self) -> contextlib.AbstractContextManager[object]:
        """The block in which all code is traced."""
        return contextlib.nullcontext()


def rewritten(function: Callable[..., PyTree], *rewrites: Rewrite) -> Callable[..., PyTree]:
    """`function` of pytrees of arrays, with each of the `rewrites` applied."""
    if settings()["jax_disable_jit"]:  # Whoever turns that on wants to see values, not tracers.
        return function
    for rewrite in rewrites:
        function = functools.partial(_call, rewrite, function)
    return function


def _call(rewrite: Rewrite, function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    with rewrite.tracing():
        code, structure = code_of(lambda: function(*inputs))
        return jax.tree.unflatten(structure, _run(rewrite, code))


def _run(rewrite: Rewrite, code: Code, *inputs: jax.Array) -> list[jax.Array]:
    targets = set(map(id, rewrite.targets(code.jaxpr)))

    def rule(eqn: JaxprEqn, read: Callable[[Operand], jax.Array]) -> list[jax.Array]:
        operands, name = list(map(read, eqn.invars)), name_of(eqn)
        if id(eqn) not in targets and not _holds_a_target(rewrite, eqn):
            return run_equation(eqn, *operands)
        if has(name, Is.CUSTOM_RULE):
            with_rule = _with_reverse_rule if name == "custom_vjp_call" else _with_forward_rule
            return with_rule(rewrite, eqn)(*operands)
        if id(eqn) in targets:
            return rewrite.replace(eqn, operands)
        return run_equation(with_inner_code(eqn, functools.partial(_run, rewrite)), *operands)

    return evaluate(code, inputs, rule)


def _holds_a_target(rewrite: Rewrite, eqn: JaxprEqn) -> bool:
    name = name_of(eqn)
    # Code in a `shard_map` sees one device's share, and can be traced again only as a part of it.
    is_open = name != "shard_map" and any(has(name, x) for x in (Is.CALL, Is.TRANSPARENT, Is.WAIT))
    return is_open and any(
        any(rewrite.targets(jaxpr)) or any(_holds_a_target(rewrite, x) for x in jaxpr.eqns)
        for jaxpr in inner_jaxprs(eqn)
    )


def _with_forward_rule(rewrite: Rewrite, eqn: JaxprEqn) -> Callable[..., list[jax.Array]]:
    def rule(xs: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[PyTree, PyTree]:
        moving = tuple(None if is_symbolic_zero(x) or not is_inexact(x) else x for x in tangents)
        original = functools.partial(run_equation, eqn)
        results, changes = _call(rewrite, push_forward, original, tuple(xs), moving)
        return results, [
            np.zeros(x.shape, jax.dtypes.float0) if change is None else change
            for x, change in zip(results, changes, strict=True)
        ]

    function = jax.custom_jvp(lambda *xs: _run(rewrite, called_code(eqn), *xs))
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _with_reverse_rule(rewrite: Rewrite, eqn: JaxprEqn) -> Callable[..., list[jax.Array]]:
    count, closure = len(eqn.invars), eqn.params["num_consts"]

    def forward(*xs: jax.Array) -> tuple[list[jax.Array], PyTree]:
        def of_free(free: dict[int, jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
            results = run_equation(eqn, *(free.get(k, x) for k, x in enumerate(xs)))
            return list(filter(is_inexact, results)), results

        free = {k: xs[k] for k in range(closure, count) if is_inexact(xs[k])}
        _, pull_back, results = jax.vjp(of_free, free, has_aux=True)
        return results, pull_back

    def backward(pull_back: PyTree, cotangents: list[jax.Array]) -> tuple[jax.Array | None, ...]:
        (pulled,) = pull_back(list(filter(is_inexact, cotangents)))
        return tuple(map(pulled.get, range(count)))

    function = jax.custom_vjp(lambda *xs: _run(rewrite, called_code(eqn), *xs))
    function.defvjp(rewritten(forward, rewrite), rewritten(backward, rewrite))
    return function
