"""Run a whole solve in its scheme's own basis, such as Fourier modes. Controllers never know."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from .._jax.derivatives import with_derivative_of
from .._jax.trees import select
from .._jax.types import Numeric, PyTree, StateFunction
from ..jaxprs.rewrite import rewritten
from ..operators.linear.generator import Basis
from .plan import Plan
from .times.grid import Grid

Decode = Callable[[PyTree], PyTree]


def in_own_basis(plan: Plan) -> tuple[Plan, Decode]:
    """The plan for z, the state in the scheme's basis, and the map from z to the state.

    `after_step` and `nonnegative` change the state itself, and tolerances measure it, so a solve
    with any of them keeps its plan.
    """
    own = plan.scheme.own_basis
    if own is None or plan.changes_each_step or not isinstance(plan.times, Grid):
        return plan, lambda y: y
    basis, scheme = own
    z0 = rewritten(lambda: basis.encode(plan.y0), *plan.options.rewrites)()
    decode = Partial(_decoded, basis, plan.y0, z0)
    save_fn = Partial(_of_state, decode, plan.save_fn)
    stop_when = None if plan.stop_when is None else Partial(_of_state, decode, plan.stop_when)
    return plan._replace(scheme=scheme, y0=z0, save_fn=save_fn, stop_when=stop_when), decode


def _decoded(basis: Basis, y0: PyTree, z0: PyTree, z: PyTree) -> PyTree:
    """The state for `z`. At the start it is exactly `y0`.

    Rounding would give a sign to a `stop_when` that starts at 0, and the solve could stop at once.
    """
    y = basis.decode(z)
    same = (x.all() for x in jax.tree.leaves(jax.tree.map(jnp.equal, z, z0)))
    return select(functools.reduce(jnp.logical_and, same), with_derivative_of(y0, y), y)


def _of_state(
    decode: Decode, function: StateFunction | None, t: Numeric, z: PyTree, args: PyTree
) -> PyTree:
    return decode(z) if function is None else function(t, decode(z), args)
