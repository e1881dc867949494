"""Batches of initial states and parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.sharding import explicit_mesh
from ..._jax.trees import in_precision, is_array, real_dtype, same_structure
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced
from ...solver import Problem, as_keys, as_state, warn_if_truncated

Members = dict[int, Numeric]  # Batched leaves, by their place among the leaves of (y0, args).
KEYS = -1  # The place in `Members` of the batch of random keys.


class Ensemble(NamedTuple):
    """The `y0`, `args` and `key` of the first member, and the leaves in which members differ."""

    y0: PyTree
    args: PyTree
    members: Members  # Empty for a single problem.
    key: jax.Array | None = None


def make_ensemble(
    problem: Problem, y0: PyTree, args: PyTree, key: jax.Array | None = None
) -> Ensemble:
    """Check the user's replacements for a problem's `y0` and `args`, and find the batches in them.

    A leaf with one more axis than the problem's is a batch. Any other is shared by all members.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a js.Problem(operators, t_span, y0, args), got {problem!r}.")
    warn_if_truncated((y0, args))
    if isinstance(args, dict) and isinstance(problem.args, dict):
        if unknown := [key for key in args if key not in problem.args]:
            raise ValueError(f"args has {unknown}, but the problem has only {list(problem.args)}.")
        args = problem.args | args
    original = problem.y0, problem.args
    y0 = problem.y0 if y0 is None else as_state(_like("y0", problem.y0, y0))
    args = problem.args if args is None else _like("args", problem.args, args)

    leaves, structure = jax.tree.flatten((y0, args))
    members: Members = {}
    for place, ((path, old), new) in enumerate(
        zip(jax.tree.leaves_with_path(original), leaves, strict=True)
    ):
        if not is_array(new) or np.shape(new) == np.shape(old):
            continue
        if new.shape[1:] != np.shape(old) or not new.size:
            name = ("y0", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])
            raise ValueError(
                f"{name} has shape {new.shape}, but the problem's has {np.shape(old)}. "
                "Give that shape, with a leading axis for a batch."
            )
        if isinstance(old, float | complex) and path[0].idx == 1:
            new = in_precision(new, real_dtype(as_state(y0)))
        members[place] = new = _with_whole_batch(new)
        leaves[place] = new[0]
    if key is not None and (keys := _member_keys(as_keys(key), members)) is not None:
        members[KEYS], key = keys, keys[0]
    if len(sizes := sorted({len(batch) for batch in members.values()})) > 1:
        raise ValueError(f"Batches of y0, args and key must have one length, got {sizes}.")
    y0, args = jax.tree.unflatten(structure, leaves)
    return Ensemble(y0, args, members, key)


def _with_whole_batch(batch: Numeric) -> Numeric:
    """`batch` with its first axis on no explicit mesh axis. The sweep's `mesh` shares that out."""
    if not explicit_mesh(batch) or not (sharding := jax.typeof(batch).sharding).spec[0]:
        return batch
    if not any(sharding.spec[1:]) and not is_traced(batch) and batch.is_fully_addressable:
        return np.asarray(batch)
    place = (sharding if is_traced(batch) else batch.sharding).mesh
    return jax.sharding.reshard(batch, jax.NamedSharding(place, jax.P(None, *sharding.spec[1:])))


def _member_keys(key: jax.Array, members: Members) -> jax.Array | None:
    """A key for each member, or None without an ensemble. A batch of keys makes one by itself."""
    if key.ndim > 1 or not key.size:
        raise ValueError(f"key must be one key or a flat batch of them, got shape {key.shape}.")
    if key.ndim:
        return key
    return jax.random.split(key, len(next(iter(members.values())))) if members else None


def with_member(y0: PyTree, args: PyTree, member: Members) -> tuple[PyTree, PyTree]:
    """Put one member's row of each batch into `(y0, args)`, in the dtypes that they have."""
    leaves, structure = jax.tree.flatten((y0, args))
    for place, value in member.items():
        if place != KEYS:
            leaves[place] = value.astype(leaves[place].dtype)
    return jax.tree.unflatten(structure, leaves)


def _like(name: str, template: PyTree, given: PyTree) -> PyTree:
    """Check that `given` has the structure of `template`, and turn its lists into arrays."""

    def leaf(_: object, x: PyTree) -> PyTree:
        if not isinstance(x, list | tuple):
            return x
        return jnp.asarray(x) if is_traced(x) else np.asarray(x)

    try:
        result = jax.tree.map(leaf, template, given)
    except ValueError:
        result = None
    if not same_structure(result, template):
        raise ValueError(
            f"{name} must have the structure of the problem's, {jax.tree.structure(template)}, "
            f"but has {jax.tree.structure(given)}."
        )
    return result
