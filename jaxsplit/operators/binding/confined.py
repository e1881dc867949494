"""The times that the user's functions see between two jumps."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import is_complex
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced
from ...jaxprs.primitives import names_in
from ...staging.continuity import Switching
from ...staging.state_use import state_use
from ...staging.timing import held_arrays, time_use
from ...staging.traced import Trace
from ..context import Context


class Window(NamedTuple):
    """From just after one jump to just before the next, so that `<` and `<=` agree."""

    low: jax.Array
    high: jax.Array


class Confined(eqx.Module):
    """`function`, with the real part of its time held in `window`. A flow is moved there whole."""

    function: PyTree  # A `Traced`, or the lifted form of one.
    parameters: tuple[str, ...] = eqx.field(static=True)
    looks_ahead: bool = eqx.field(static=True)
    window: Window | None = None

    def __call__(self, *inputs: PyTree) -> PyTree:
        if self.window is None:
            return self.function(*inputs)
        named, (low, high) = dict(zip(self.parameters, inputs, strict=True)), self.window
        t = named["t"]
        start = frozen(t.real)
        if "h" in named:
            h = frozen(named["h"].real)
            start = jnp.clip(start, low - jnp.minimum(h, 0), high - jnp.maximum(h, 0))
        start = jnp.clip(start, low, high).astype(t.real.dtype)
        start = jax.lax.complex(start, frozen(t.imag)) if is_complex(t) else start
        return self.function(*{**named, "t": start + (t - frozen(t))}.values())

    def recall(self, question: Hashable, answer: Callable[[], PyTree]) -> PyTree:
        return self.function.recall(question, answer)


def timed(
    context: Context,
    function: Callable[..., PyTree],
    trace: Trace,
    parameters: str,
    of_self: Sequence[Numeric] = (),
) -> Callable[..., PyTree]:
    """A bound `function`, confined if the solve has jumps. What it does goes in the findings.

    `of_self` holds the arrays of a first parameter called "self".
    """
    names = tuple(parameters.split(", "))
    use, findings = time_use(trace, names), context.findings
    findings.reads_time |= use.varies or use.switches
    if use.switches:
        findings.switching += (context.label,)
    if use.has_kinks:
        findings.kinked += (context.label,)
    _note_use_of_state(context, trace, names)
    if not context.clock.jumps:
        return function
    held = [*held_arrays(trace), *of_self]
    findings.held_movers += tuple(held[k] for k in sorted(use.held_movers) if is_traced(held[k]))
    findings.jumps_at |= use.at
    findings.movers |= use.movers
    if use.varies and context.clock.overshoots and (context.order or 3) > 2:
        context.warn(
            f"{context.label} varies in time between jumps, and its clock leaves the step. Next to "
            "a jump its time is held back, which lowers the order to 2. Use a method and a "
            "sub-solver whose times stay in the step, such as 'extrapolated-4' or 'cstrang3'."
        )
    return Confined(function, names, use.looks_ahead)


def _note_use_of_state(context: Context, trace: Trace, parameters: tuple[str, ...]) -> None:
    use, findings = state_use(trace, parameters), context.findings
    findings.transforms |= trace.fact("transforms", lambda: "fft" in names_in(trace.jaxpr))
    findings.may_pulse |= not use.is_polynomial
    if use.domain.may_be_left:
        findings.with_domains += (context.label,)
    if use.branches_on_few:
        findings.branching += (context.label,)
        findings.may_hide |= not use.has_lone_kinks
    if use.switches and context.differentiated:
        findings.omissions += (Switching.of(context.label, trace, parameters).omission,)


def unconfined(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return function.function if isinstance(function, Confined) else function


def _is_confined(x: object) -> bool:
    return isinstance(x, Confined)


def within(tree: PyTree, window: Window) -> PyTree:
    """`tree`, such as a scheme, with every confined function in it held to `window`."""

    def leaf(x: PyTree) -> PyTree:
        return dataclasses.replace(x, window=window) if _is_confined(x) else x

    return jax.tree.map(leaf, tree, is_leaf=_is_confined)


def looks_ahead(tree: PyTree) -> bool:
    """Whether a flow in `tree` tests a later time than its start, and so must fit the window."""
    return any(_is_confined(x) and x.looks_ahead for x in jax.tree.leaves(tree, _is_confined))
