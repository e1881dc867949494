"""The user's functions, as the compile cache sees them: a trace, and the arrays that they read.

`jax.jit` knows a function by its identity, so it misses a changed global and compiles again for an
identical new lambda. Here each call traces the function, and the program is found by that trace.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._jax.sharding import explicit_mesh
from .._jax.streams import is_key
from .._jax.transforms import variation, vary_like
from .._jax.types import Numeric, PyTree
from .._jax.unstable.jaxprs import ClosedJaxpr, Code, Jaxpr, equations, run_jaxpr
from .._jax.unstable.tracing import is_traced, settings
from ..jaxprs.dataflow import Marks, Rule, follow
from ..jaxprs.for_gpus import may_round_products
from ..jaxprs.primitives import Is, contains
from ..jaxprs.unsharded import run_unsharded
from .fingerprint import Fingerprint, as_key, fingerprint, numbers_differ
from .opaque import Atom, Opaque
from .rules import traced_rules

Answer = TypeVar("Answer")


class Captured(NamedTuple):
    """The arrays that a function read from globals, closures and the like."""

    arrays: list[Numeric]


@jax.tree_util.register_pytree_node_class
class Traced(Atom):
    """A function as a pytree. In a compiled program, it takes what it captured from the data."""

    def __init__(self, function: Opaque, captured: Captured, key: Fingerprint) -> None:
        self.function, self.captured, self.key, self.rebuilt = function, captured, key, False

    def __call__(self, *xs: PyTree) -> PyTree:
        if not (self.rebuilt and self.captured.arrays) or settings()["jax_disable_jit"]:
            return self.function.value(*xs)
        inputs = [self.function, *map(Opaque.of, xs)]
        closed, output = self._trace_again(inputs)
        if list(map(jnp.shape, closed.consts)) != list(map(jnp.shape, self.captured.arrays)):
            raise ValueError(
                f"{self.function.value!r} read different arrays in two traces of the same call. "
                "Make it a pure function, or pass what changes in args."
            )
        data = (x for part in inputs for x in part.data)
        results = self._run(Code(closed.jaxpr, self.captured.arrays), *data)
        return output._replace(data=results).value

    @staticmethod
    def _trace_again(inputs: list[Opaque]) -> tuple[ClosedJaxpr, Opaque]:
        """The types here may carry a mesh that the first trace did not see."""
        return _make_jaxpr(inputs, None)

    @staticmethod
    def _run(code: Code, *data: jax.Array) -> list[jax.Array]:
        return run_jaxpr(*code, *data)

    def recall(self, question: Hashable, answer: Callable[[], Answer]) -> Answer:
        """`answer()`, unless the question was last put to this trace with the same arrays."""
        arrays = [*self.function.data, *self.captured.arrays]
        # JAX's arrays cannot change, so they need not be read.
        tokens = [weakref.ref(x) if isinstance(x, jax.Array) else as_key(x) for x in arrays]
        before, known = self.key.facts.get(question, (None, None))
        if before is None or not all(map(_is_same, before, tokens)):
            known = answer()
            self.key.facts[question] = tokens, known
        return known

    def tree_flatten(self) -> tuple[tuple[Opaque, Captured], Fingerprint]:
        return (self.function, self.captured), self.key

    @classmethod
    def tree_unflatten(cls, key: Fingerprint, children: tuple[Opaque, Captured]) -> "Traced":
        traced = cls(children[0], children[1], key)
        traced.rebuilt = True
        return traced


@jax.tree_util.register_pytree_node_class
class _TracedWithShardings(Traced):
    """A function that captured an array on an explicit mesh.

    A solve makes the mesh automatic, and JAX would then refuse that array. So the function is
    traced with no mesh, and its trace runs on the solve's own copy of the array.
    """

    @staticmethod
    def _trace_again(inputs: list[Opaque]) -> tuple[ClosedJaxpr, Opaque]:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return _make_jaxpr([x.shapes() for x in inputs], None)

    _run = staticmethod(run_unsharded)


def _is_same(old: object, new: object) -> bool:
    if isinstance(old, weakref.ref) and isinstance(new, weakref.ref):
        return old() is new()
    return old == new


class Trace(NamedTuple):
    """A function of the user's, traced for one signature."""

    function: Traced
    output: Opaque  # The shapes and dtypes of its result.
    jaxpr: Jaxpr
    counts: tuple[int, ...]  # The number of arrays in each argument.

    @property
    def result(self) -> PyTree:
        return self.output.value

    def fact(self, question: Hashable, answer: Callable[[], Answer]) -> Answer:
        """`answer()`, computed once for all traces of the same computation."""
        facts, question = self.function.key.facts, (question, self.counts)
        if question not in facts:
            facts[question] = answer()
        return facts[question]

    def follow(
        self, rule: Rule, *arguments: Marks | Sequence[Marks], whole: Is = Is.UNKNOWN
    ) -> tuple[Marks, ...]:
        """The marks of each result, from those of each argument or of each of its arrays."""

        def answer() -> tuple[Marks, ...]:
            inputs: list[Marks] = []
            for marks, count in zip(arguments, self.counts, strict=True):
                inputs += [marks] * count if isinstance(marks, frozenset) else marks
            unmarked = [Marks()] * (len(self.jaxpr.invars) - len(inputs))
            return tuple(follow(self.jaxpr, unmarked + inputs, rule, whole))

        return self.fact((rule, arguments), answer)


class Tracer:
    """Traces each function of one call once for each signature. `inputs` are those of the call."""

    def __init__(self, inputs: PyTree = None) -> None:
        self._variation, self._inputs = variation(inputs), inputs
        self._traces: dict[Hashable, tuple[Trace, object]] = {}
        self._shared: dict[Hashable, Any] = {}
        self.labelled: list[tuple[str, Trace]] = []  # Whose code each trace is, as messages say.
        self.maskable = True  # Whether all of them may run on states that the solve does not use.
        self.may_round = False  # Whether a GPU may round a product in one of them to TF32.
        self.operations = 0  # The most that one of them has.

    def __call__(self, function: Callable[..., PyTree], *examples: PyTree, rules: bool) -> Trace:
        """The trace on `examples`. With `rules`, its fingerprint covers custom derivatives too."""
        signature = id(function), *map(_identify, examples)
        if signature not in self._traces:
            # The inputs are kept with the trace, so their ids stay theirs.
            self._traces[signature] = self._trace(function, examples), (function, examples)
        trace = self._traces[signature][0]
        plain = trace.function
        if not (rules and plain.key.has_rules):
            return trace
        # A new object equals nothing, so a program with rules that cannot be read is not reused.
        key = fingerprint(trace.jaxpr, plain.key, traced_rules(trace.jaxpr) or object())
        return trace._replace(function=type(plain)(plain.function, plain.captured, key))

    def varies(self, trace: Trace, function: Callable[..., PyTree], *examples: PyTree) -> bool:
        """Whether a second trace of `function` holds other numbers than its first `trace`.

        That is found once for each piece of Python code that gives this computation.
        """

        def answer() -> bool:
            inputs = [x.shapes() for x in _flat_inputs(function, examples)]
            again = Code.of(_make_jaxpr(inputs, self._variation)[0])
            return numbers_differ(Code(trace.jaxpr, trace.function.captured.arrays), again)

        leaves = trace.function.function.rest.value[1]
        sources = frozenset(getattr(x, "__code__", type(x)) for x in leaves if callable(x))
        return trace.fact(("varies", sources), answer)

    def shared(self, key: Hashable, value: Answer) -> Answer:
        """The first value given for `key`. Traces go by identity, so they need one object."""
        return self._shared.setdefault(key, value)

    def followed_by(
        self, convert: Callable[[PyTree], PyTree], function: Callable[..., PyTree]
    ) -> Callable[..., PyTree]:
        """`convert` of what `function` returns, as one object however often it is asked for."""
        return self.shared((convert, id(function)), Partial(_converted, convert, function))

    def _trace(self, function: Callable[..., PyTree], examples: Sequence[PyTree]) -> Trace:
        inputs = _flat_inputs(function, examples)
        closed, output = _make_jaxpr([x.shapes() for x in inputs], self._variation)
        key = fingerprint(closed.jaxpr, output.rest.value[0])
        kind = _TracedWithShardings if any(map(explicit_mesh, closed.consts)) else Traced
        traced = kind(inputs[0], Captured(list(map(self._within_reach, closed.consts))), key)
        trace = Trace(traced, output, closed.jaxpr, tuple(len(x.data) for x in inputs[1:]))
        self.maskable &= not trace.fact("unmaskable", lambda: contains(closed.jaxpr, Is.UNMASKABLE))
        self.may_round |= trace.fact("may round", lambda: may_round_products(closed.jaxpr))
        count = trace.fact("operations", lambda: sum(1 for _ in equations(closed.jaxpr)))
        self.operations = max(self.operations, count)
        return trace

    def _within_reach(self, x: Numeric) -> Numeric:
        """`x`, moved to the host if it is committed to other devices than the call's inputs."""
        if not _is_committed(x) or is_key(x):
            return x
        placed = (y.devices() for y in jax.tree.leaves(self._inputs) if _is_committed(y))
        return x if x.devices() == next(placed, set(jax.devices())) else np.asarray(x)


def _flat_inputs(function: Callable[..., PyTree], examples: Sequence[PyTree]) -> list[Opaque]:
    return [x if isinstance(x, Opaque) else Opaque.of(x) for x in (function, *examples)]


def _converted(
    convert: Callable[[PyTree], PyTree], function: Callable[..., PyTree], *inputs: PyTree
) -> PyTree:
    return convert(function(*inputs))


def _is_committed(x: object) -> bool:
    return isinstance(x, jax.Array) and not is_traced(x) and x.committed and x.is_fully_addressable


def _identify(example: PyTree) -> Hashable:
    """What tells an example from another. Stand-ins are made afresh, and so go by their shapes."""
    leaves, structure = jax.tree.flatten(example)
    if not (leaves and all(isinstance(x, jax.ShapeDtypeStruct) for x in leaves)):
        return id(example)
    return structure, *((x.shape, x.dtype, x.weak_type) for x in leaves)


def _make_jaxpr(
    inputs: Sequence[Opaque], variation: jax.Array | None
) -> tuple[ClosedJaxpr, Opaque]:
    """The trace of the first input, called on the others, and the shapes of its result."""
    structures = []

    def call(variation: jax.Array | None, *data: jax.Array) -> list[Numeric]:
        values = iter(data if variation is None else vary_like(data, variation))
        function, *xs = (x._replace(data=[next(values) for _ in x.data]).value for x in inputs)
        leaves, structure = jax.tree.flatten(function(*xs))
        structures.append(structure)
        return leaves

    data = (x for part in inputs for x in part.data)
    closed, shapes = jax.make_jaxpr(call, return_shape=True)(variation, *data)
    return closed, Opaque.of_leaves(shapes, structures[0])
