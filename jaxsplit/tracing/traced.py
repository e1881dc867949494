"""The user's functions, as the compile cache sees them: a trace, and the arrays that they read.

`jax.jit` knows a function by its identity, so it misses a changed global and compiles again for an
identical new lambda. Here each call traces the function, and the program is found by that trace.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .cache import Unkeyed, is_data
from .dataflow import Marks, Rule, follow, primitives
from .fingerprint import Fingerprint, as_key, fingerprint
from .transforms import vary_like
from .trees import PyTree, abstract, is_inexact

_RULE_DEPTH = 2  # Custom derivative rules are compared up to second derivatives.


class Opaque(NamedTuple):
    """A pytree of the user's. Its arrays are data, and the rest matters only through a trace."""

    data: list[Any]
    places: tuple[int, ...]  # Those of the arrays among all leaves.
    rest: Unkeyed

    @classmethod
    def of(cls, tree: PyTree) -> "Opaque":
        leaves, structure = jax.tree.flatten(tree, _is_function)
        places = tuple(k for k, x in enumerate(leaves) if is_data(x))
        others = [None if is_data(x) else x for x in leaves]
        return cls([leaves[k] for k in places], places, Unkeyed((structure, others)))

    @property
    def value(self) -> PyTree:
        (structure, others), data = self.rest.value, dict(zip(self.places, self.data, strict=True))
        return structure.unflatten(data.get(k, x) for k, x in enumerate(others))


class Captured(NamedTuple):
    """The arrays that a function read from globals, closures and the like."""

    arrays: list[Any]


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function as a pytree. In a compiled program, it takes what it captured from the data."""

    def __init__(self, function: Opaque, captured: Captured, key: Fingerprint) -> None:
        self.function, self.captured, self.key, self.rebuilt = function, captured, key, False

    def __call__(self, *xs: PyTree) -> PyTree:
        if not (self.rebuilt and self.captured.arrays):
            return self.function.value(*xs)
        # The types here may carry a mesh that the first trace did not see, so it is made again.
        inputs = Opaque.of((self.function.value, xs))
        closed, result = _make_jaxpr(inputs, None)
        if list(map(jnp.shape, closed.consts)) != list(map(jnp.shape, self.captured.arrays)):
            raise ValueError(
                f"{self.function.value!r} read different arrays in two traces of the same call. "
                "Make it a pure function, or pass what changes in args."
            )
        outputs = jax.core.eval_jaxpr(closed.jaxpr, self.captured.arrays, *inputs.data)
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    def recall(self, question: Any, answer: Callable[[], Any]) -> Any:
        """`answer()`, unless the question was last put to this trace with the same arrays."""
        arrays = [*self.function.data, *self.captured.arrays]
        # JAX's arrays cannot change, so they need not be read.
        tokens = [weakref.ref(x) if isinstance(x, jax.Array) else as_key(x) for x in arrays]
        before, known = self.key.facts.get(question, (None, None))
        if before is None or not all(map(_is_same, before, tokens)):
            known = answer()
            self.key.facts[question] = tokens, known
        return known

    def tree_flatten(self) -> tuple[Any, Fingerprint]:
        return (self.function, self.captured), self.key

    @classmethod
    def tree_unflatten(cls, key: Fingerprint, children: Any) -> "Traced":
        traced = cls(children[0], children[1], key)
        traced.rebuilt = True
        return traced


def _is_function(x: Any) -> bool:
    return isinstance(x, Traced)


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, weakref.ref) and isinstance(new, weakref.ref):
        return old() is new()
    return old == new


class Trace(NamedTuple):
    function: Traced
    result: PyTree  # Shapes and dtypes.
    jaxpr: Any
    counts: tuple[int, ...]  # The number of arrays in each argument.

    def follow(self, rule: Rule, *arguments: Marks | Sequence[Marks]) -> tuple[Marks, ...]:
        """The marks of each result, from those of each argument or of each of its arrays."""
        facts, question = self.function.key.facts, (rule, arguments, self.counts)
        if question not in facts:
            inputs: list[Marks] = []
            for marks, count in zip(arguments, self.counts, strict=True):
                inputs += [marks] * count if isinstance(marks, frozenset) else marks
            unmarked = [Marks()] * (len(self.jaxpr.invars) - len(inputs))
            facts[question] = tuple(follow(self.jaxpr, unmarked + inputs, rule))
        return facts[question]


class Tracer:
    """Traces each function of one call once for each signature.

    `variation` is that of the call's arrays under `shard_map`. If the call may be `differentiated`,
    custom derivative rules are traced too.
    """

    def __init__(self, variation: jax.Array | None = None, differentiated: bool = False) -> None:
        self._variation, self._differentiated = variation, differentiated
        self._traces: dict[Any, tuple[Trace, Opaque]] = {}

    def __call__(self, function: Callable[..., Any], *examples: PyTree) -> Trace:
        inputs = Opaque.of((function, examples))
        structure, others = inputs.rest.value
        # The inputs are kept with the trace, so their ids stay theirs.
        signature = structure, *map(id, others), *map(_identify, inputs.data)
        if signature not in self._traces:
            shapes = inputs._replace(data=list(map(abstract, inputs.data)))
            closed, result = _make_jaxpr(shapes, self._variation)
            key = fingerprint(closed.jaxpr, jax.tree.structure(result))
            if key.has_rules and self._differentiated:
                key = fingerprint(closed.jaxpr, key, _derivatives(closed.jaxpr))
            traced = Traced(Opaque.of(function), Captured(list(closed.consts)), key)
            counts = tuple(sum(map(is_data, jax.tree.leaves(x, _is_function))) for x in examples)
            self._traces[signature] = Trace(traced, result, closed.jaxpr, counts), inputs
        return self._traces[signature][0]


def _identify(x: Any) -> Any:
    return (x.shape, x.dtype, x.weak_type) if isinstance(x, jax.ShapeDtypeStruct) else id(x)


def _make_jaxpr(inputs: Opaque, variation: jax.Array | None) -> tuple[Any, PyTree]:
    def call(variation: jax.Array | None, *data: Any) -> PyTree:
        varied = data if variation is None else vary_like(data, variation)
        function, xs = inputs._replace(data=list(varied)).value
        return function(*xs)

    return jax.make_jaxpr(call, return_shape=True)(variation, *inputs.data)


def _derivatives(jaxpr: Any) -> list[Any]:
    """The traces of successive derivatives, in which the custom rules are written out."""
    found: list[Any] = []
    for _ in range(_RULE_DEPTH):
        inputs = [x.aval for x in (*jaxpr.constvars, *jaxpr.invars)]
        try:
            closed = jax.make_jaxpr(functools.partial(_derivative, jaxpr))(*inputs)
        except Exception:  # Any error is the business of a derivative that is really taken.
            return found or [object()]
        found, jaxpr = [*found, closed], closed.jaxpr
    return found


def _derivative(jaxpr: Any, *xs: Any) -> Any:
    moving = [k for k, x in enumerate(xs) if is_inexact(x)]

    def function(*values: Any) -> list[Any]:
        given, count = dict(zip(moving, values, strict=True)), len(jaxpr.constvars)
        inputs = [given.get(k, x) for k, x in enumerate(xs)]
        return list(filter(is_inexact, jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])))

    point = [xs[k] for k in moving]
    if "custom_vjp_call" not in primitives(jaxpr):
        return jax.jvp(function, point, point)
    result, pull_back = jax.vjp(function, *point)
    return result, pull_back(result)
