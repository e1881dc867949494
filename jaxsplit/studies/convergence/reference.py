"""Reference solutions that involve no splitting."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..._display import bar
from ..._jax.deadlock import guarded_jit
from ..._jax.transforms import double_precision
from ..._jax.trees import (
    add_scaled,
    cast,
    from_real_parts,
    in_precision,
    is_array,
    is_complex,
    project,
    promote,
    real_dtype,
    real_parts,
)
from ..._jax.types import PyTree
from ..._jax.unstable.jaxprs import equations
from ...jaxprs.dataflow import STATE, Marks
from ...jaxprs.mixing import mixing_of
from ...jaxprs.structure import is_polynomial, jaxpr_of, reads_first_input
from ...numerics.sizes import Grids
from ...operators.binding.binder import Binder
from ...operators.protocol import Operator
from ...solver import (
    Call,
    Outline,
    Segments,
    as_operators,
    as_state,
    in_order,
    margins_of,
    settle,
    short_time,
    survey,
    total_field,
)
from ...staging.opaque import Opaque
from ..sweeps.ensemble import Ensemble, Members, with_member
from .comparison import Measured
from .march import Leg, March, StepControl, System

_TOLERANCES = 2.3e-14, 2.3e-13  # SciPy's tightest, and a looser one to estimate the error.
FEWEST_TIMED_STEPS = 500  # With fewer, a reference may step over a pulse.
# For each tolerance, the fewest steps over the span if the field may hold a pulse.
_FEWEST_STEPS = FEWEST_TIMED_STEPS, 311

_Field = Callable[[jax.Array, PyTree], PyTree]  # A right-hand side, as a function of (t, y).


class Reference(NamedTuple):
    """A reference solution, and a rougher one whose distance from it estimates its error."""

    best: Measured
    rougher: Measured
    solver: str


def unsplit_reference(
    call: Call, outlined: Outline, ensemble: Ensemble, progress: bool | None, patient: bool = False
) -> Reference | None:
    """Solve y' = F1 + ... + FN with SciPy in double precision, at two tolerances.

    `outlined` is `outline(call)`. An ensemble is solved as one large system.

    Returns None if an operator does not give its field, if noise or something between the
    steps shapes the solution too, or if the fields hold in single precision only.

    Raises:
        TooStiffError: The system is large and stiff. If `patient`, only after a long attempt.
    """
    single = real_dtype(as_state(call.y0)) != np.float64
    if outlined.noisy or call.acts_between_steps:
        return None
    try:
        return _in_double_precision(call, outlined, ensemble, single, progress, patient)
    except TypeError:
        if single:  # The call has been checked, so its code cannot mix precisions.
            return None
        raise


def _in_double_precision(
    call: Call,
    outlined: Outline,
    ensemble: Ensemble,
    single: bool,
    progress: bool | None,
    patient: bool,
) -> Reference | None:
    """Flatten the ensemble into one real vector, integrate it, and unflatten what is compared."""
    operators, save_at, save_fn = as_operators(call.operators), call.save_at, call.save_fn
    jumps, (t0, t1) = outlined.jumps, map(float, call.t_span)
    times = np.clip(np.array([t1] if save_at is None else save_at, float), min(t0, t1), max(t0, t1))
    with double_precision():
        y0 = jax.tree.map(lambda x: in_precision(x, float), as_state(ensemble.y0))
        args = jax.tree.map(_as_a_solve_sees, ensemble.args)
        y0 = promote(y0, settle(operators, Binder.of(y0, args)))
        each = functools.partial(_for_each_member, y0, args, ensemble.members)
        states = each(lambda y0, args: y0)()
        start, unravel = ravel_pytree(real_parts(states))

        def state(vector: jax.Array) -> PyTree:
            return from_real_parts(unravel(vector), states)

        def field(terms: Sequence[Operator], t: jax.Array, y: PyTree) -> PyTree:
            return each(lambda _, args, y: cast(project(total_field(terms, t, y, args), y), y))(y)

        @jax.jit
        def slope(t: jax.Array, vector: jax.Array) -> jax.Array:
            return ravel_pytree(real_parts(field(operators, t, state(vector))))[0]

        @jax.jit
        def margins(t: jax.Array, vector: jax.Array) -> jax.Array:
            return each(lambda _, args, y: margins_of(operators, t, y, args))(state(vector)).ravel()

        def saved(t: float | jax.Array, vector: jax.Array) -> PyTree:
            return each(lambda _, args, y: save_fn(t, y, args) if save_fn else y)(state(vector))

        try:
            jaxpr = jaxpr_of(functools.partial(field, operators), t0, states)
        except NotImplementedError:
            return None
        if single and (_draws_doubles(slope, t0, start) or _draws_doubles(saved, t0, start)):
            return None
        reads_time, count = reads_first_input(jaxpr), len(jax.tree.leaves(states))
        may_pulse = reads_time or not is_polynomial(jaxpr, [Marks(), *[Marks({STATE})] * count])
        fields = [functools.partial(field, [operator]) for operator in operators]
        cuts = None
        if jumps:
            cuts = jax.tree.leaves(each(lambda _, args: jumps.values(Opaque.of(args)))())
        segments, legs = _legs(cuts, t0, t1)
        grids = mixing_of(jaxpr, count).lengths
        sizes = _sizes(fields, t0, t1, states, reads_time, grids, segments)
        switches = may_pulse and jax.eval_shape(margins, t0, start).size
        functions = guarded_jit(slope), guarded_jit(jax.jacfwd(slope, 1))
        system = System(
            *functions, guarded_jit(margins) if switches else None, legs, np.asarray(start)
        )
        span = abs(t1 - t0) if may_pulse and t1 != t0 else np.inf
        passes, solver = _passes(system, times, sizes, span, progress, patient)

        def compared(vectors: jax.Array) -> PyTree:
            if save_at is None:
                return saved(t1, vectors[0])
            time_axis = 1 if ensemble.members else 0
            return jax.vmap(saved, out_axes=time_axis)(jnp.asarray(times), vectors)

        values, rougher = (jax.device_get(compared(jnp.asarray(x))) for x in passes)
        return Reference(Measured(values), Measured(rougher), solver)


def _for_each_member(
    y0: PyTree, args: PyTree, members: Members, function: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Turn `function(y0, args, *xs)` into a function of `xs` that maps over the members, if any."""

    def of_member(member: Members, *xs: PyTree) -> PyTree:
        return function(*with_member(y0, args, member), *xs)

    return lambda *xs: (jax.vmap(of_member) if members else of_member)(members, *xs)


def _passes(
    system: System,
    times: np.ndarray,
    sizes: np.ndarray,
    span: float,
    progress: bool | None,
    patient: bool,
) -> tuple[list[np.ndarray], str]:
    """The states at `times` for each tolerance, and the solver that ended the first pass.

    `sizes` scales the absolute tolerance. `span` is infinite if steps may have any length.
    """
    t0, names = system.legs[0].start, []
    passes: list[np.ndarray] = []
    with bar("reference", 100, progress) as shown:

        def report(t: float) -> None:
            shown.update(int(50 * (len(passes) + (t - t0) / (times[-1] - t0))) - shown.n)

        for rtol, fewest_steps in zip(_TOLERANCES, _FEWEST_STEPS, strict=True):
            control = StepControl(rtol, 0.01 * rtol * sizes, span / fewest_steps)
            march = March(system, times[-1], control, patient)
            passes.append(np.array([march.state_at(t, report) for t in times]))
            names.append(march.solver_name)
        shown.update(100 - shown.n)
    return passes, names[0]


def _draws_doubles(function: Callable[..., PyTree], t: float, vector: jax.Array) -> bool:
    """Whether `function` draws 64-bit random numbers, which differ from its key's 32-bit ones."""
    traced = equations(jax.make_jaxpr(function)(t, vector).jaxpr)
    return any(x.primitive.name == "random_bits" and x.params["bit_width"] == 64 for x in traced)


def _as_a_solve_sees(leaf: object) -> object:
    return jnp.asarray(leaf) if is_array(leaf) or isinstance(leaf, float | complex) else leaf


def _legs(cuts: list[jax.Array] | None, t0: float, t1: float) -> tuple[Segments | None, list[Leg]]:
    """Cut the span at the jump times `cuts`: into segments for the survey, and legs for SciPy."""
    if cuts is None:
        return None, [Leg(t0, t1, -np.inf, np.inf)]
    start, end = jnp.asarray(t0), jnp.asarray(t1)
    jumps = jax.jit(in_order)(list(map(jnp.ravel, cuts)), [], [], start, end)
    times, lows, highs = (np.asarray(x).tolist() for x in (jumps.times, *jumps.windows))
    first, count = int(jumps.behind[:-1].sum()), int(jumps.inside.sum())
    edges = [t0, *times[first : first + count], t1]
    legs = map(Leg, edges, edges[1:], lows[first:], highs[first:])
    return Segments(jumps, start, end - start, "cpu"), list(legs)


def _sizes(
    fields: Sequence[_Field],
    t0: float,
    t1: float,
    y0: PyTree,
    reads_time: bool,
    grids: Grids,
    segments: Segments | None,
) -> np.ndarray:
    """For each real number in the state, the size that its component should reach."""

    def euler(field: _Field, s: jax.Array, y: PyTree) -> PyTree:
        h = jnp.asarray(short_time(float) * (t1 - t0))
        s = segments.spread(s)[0] if segments else s
        return add_scaled(y, h, field(t0 + s * (t1 - t0), y))

    flows = [functools.partial(euler, field) for field in fields]
    weight = None if segments is None else lambda s: segments.spread(s)[1]
    sizes = guarded_jit(lambda y0: survey(flows, y0, reads_time, grids, weight).sizes)(y0)
    pairs = zip(sizes, jax.tree.leaves(y0), strict=True)
    parts = [
        np.broadcast_to(x, y.shape).ravel() for x, y in pairs for _ in range(1 + is_complex(y))
    ]
    return np.concatenate(parts)
