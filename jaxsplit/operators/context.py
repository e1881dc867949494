"""What an operator is told about the solve that it is about to join."""

import abc
import contextlib
import dataclasses
import functools
import re
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from .._checks import require_signature
from .._jax.streams import blank_key
from .._jax.trees import all_complex, complexify, real_dtype, same_structure
from .._jax.types import PyTree
from ..staging.opaque import Opaque
from ..staging.traced import Trace, Tracer
from .unchanged import with_zeros

KEY_HINT = (
    "A state cannot hold a random key. Write the random term as js.Noise(flow), whose "
    "flow(t, h, y, args, key) gets a fresh key each time, and pass key= to the solve."
)
_SCIPY_HINT = (
    "SciPy cannot compute with JAX's traced values. Convert its sparse matrix first, with "
    "jax.experimental.sparse.BCOO.from_scipy_sparse."
)


Result = TypeVar("Result")
# Says what a derivative would leave out, or "". That takes time, so only a derivative asks.
Omission = Callable[[], str]


@dataclasses.dataclass
class Findings:
    """What binding learns about the operators, for the solve to act on."""

    noisy: bool = False
    reads_time: bool = False
    transforms: bool = False  # An operator takes an FFT.
    # The labels of operators that read a conjugate under complex steps, and were not given the
    # pair. They must not run: whoever made the steps complex has to bind them again.
    need_pairs: tuple[str, ...] = ()
    switching: tuple[str, ...] = ()  # The labels of those that switch in time, as by `t < T`.
    kinked: tuple[str, ...] = ()  # The labels of those with a kink in time, as in `abs(t - T)`.
    with_domains: tuple[str, ...] = ()  # The labels of those that may leave a real domain.
    branching: tuple[
        str, ...
    ] = ()  # The labels of those that branch on a few numbers of the state.
    may_hide: bool = False  # One of them may act between two branches alone, as a pulse does.
    may_pulse: bool = False  # A term may be brief, since it is no polynomial of the state alone.
    omissions: tuple[Omission, ...] = ()  # Only if the solve may be differentiated.
    jumps_at: frozenset[int] = frozenset()  # The arrays of `args` that the time is compared with.
    movers: frozenset[int] = frozenset()  # The arrays of `args` that move a switch in another way.
    held_movers: tuple[jax.Array, ...] = ()  # Traced values outside `args` that move one.
    # For each operator that checks, as it runs, that a real state stays real: a function that
    # says whether it is sure to pass. They take time, so only a caller who needs to know asks.
    stays_real: tuple[Callable[[], bool], ...] = ()

    def add(self, other: "Findings") -> None:
        for name, new in vars(other).items():
            old = getattr(self, name)
            setattr(self, name, old + new if isinstance(new, tuple) else old | new)


class Clock(NamedTuple):
    """How a solve moves one operator's time."""

    jumps: bool = False  # Steps are cut at jumps.
    adapts: bool = False  # Steps choose their own sizes.
    overshoots: bool = False  # The operator's time may leave the step.
    against_noise: str = ""  # Why the operator cannot be noise, if it cannot.


@dataclasses.dataclass(frozen=True)
class Context(abc.ABC):
    """The solve as an operator sees it while it is bound.

    `y` and `args` have a `jax.ShapeDtypeStruct` for each array, so no value can be baked in.
    `Binder` supplies the abstract members, which need to know the kinds of operator.
    """

    y: PyTree  # The state between steps.
    arguments: Opaque  # `args`, held flat.
    tune_for: str
    label: str = ""  # How messages name the operator.
    order: int | None = None  # The order that a flow has to keep, if known.
    subsolver: object = None  # The default for plain functions, as the user gave it.
    complex_steps: bool = False
    paired: bool = False  # Flows get and return the pair (y, its conjugate).
    forced: bool = False  # Flows get a source.
    needs_field: bool = True  # The scheme calls `field`, or uses the `generator`.
    differentiated: bool = False  # The user's functions may be differentiated.
    nonnegative: bool = False  # No entry of the state may turn negative.
    sizes: tuple[complex, ...] | None = None  # If known: no flow is longer than one of these.
    clock: Clock = Clock()
    findings: Findings = dataclasses.field(default_factory=Findings)
    warn: Callable[[str], None] = lambda message: None
    tracer: Tracer = dataclasses.field(default_factory=Tracer)

    @abc.abstractmethod
    def result_like(self, term: object) -> PyTree:
        """The state's shapes, complex wherever this operator or function makes it so."""

    @abc.abstractmethod
    def result_of_flow(self, operator: PyTree) -> PyTree:
        """The shapes and dtypes that a trace of the operator's flow gives."""

    @abc.abstractmethod
    def bind(self, term: object, sizes: tuple[complex, ...] | None = None) -> eqx.Module:
        """The checked operator that runs for this operator or function.

        Only the caller knows which `sizes` its flows will have.
        """

    def replace(self, **changes: PyTree) -> Self:
        if "args" in changes:
            changes["arguments"] = Opaque.of(changes.pop("args"), floats=True).shapes()
        if unknown := changes.keys() - self.__dataclass_fields__.keys():
            raise TypeError(f"A context has no attribute {min(unknown)!r} to replace.")
        # Every call of a solve makes dozens of these, and `dataclasses.replace` is much slower.
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        if not changes.keys().isdisjoint(("y", "complex_steps", "paired")):
            vars(new).pop("state", None)
        return new

    def for_real_steps(self) -> Self:
        return self.replace(complex_steps=False, paired=False, sizes=None)

    def unless_pairs_needed(self, binding: Callable[[Self], Result]) -> Result | None:
        """`binding(self)`, or None if that finds a need for pairs. Then it leaves no findings."""
        findings, notes = Findings(), list[str]()
        result = binding(self.replace(findings=findings, warn=notes.append))
        if findings.need_pairs:
            return None
        self.findings.add(findings)
        for note in notes:
            self.warn(note)
        return result

    def require_no_pairs_needed(self) -> None:
        if labels := self.findings.need_pairs:
            raise ValueError(
                f"{labels[0]} uses the conjugate of a complex state, so a complex step has to "
                "advance that too. js.solve does so, but a direct call of a flow cannot."
            )

    @property
    def args(self) -> PyTree:
        return self.arguments.value

    @property
    def time(self) -> jax.ShapeDtypeStruct:
        """A stand-in for the times and steps that flows will receive."""
        return _scalar(real_dtype(self.y), self.complex_steps)

    @functools.cached_property
    def state(self) -> PyTree:
        """A stand-in for the states that flows will receive."""
        y = complexify(self.y) if self.complex_steps else self.y
        return (y, y) if self.paired else y

    def trace(self, function: Callable[..., PyTree], *examples: PyTree) -> Trace:
        """The trace of a function of the user's. An error says whose code raised it."""
        try:
            with _without_cast_warnings() if self.complex_steps else contextlib.nullcontext():
                trace = self.tracer(function, *examples, rules=self.differentiated)
                varies = self.tracer.varies(trace, function, *examples)
        except Exception as error:
            if _is_from_scipy(error):
                error.add_note(f"This was raised by {self.label}. {_SCIPY_HINT}")
                raise
            if isinstance(error, TypeError) and "PRNG key" in str(error):
                error.add_note(KEY_HINT)
            error.add_note(f"This was raised by {self.label}.")
            raise
        self.tracer.labelled.append((self.label, trace))
        if varies:
            self.warn(
                f"{self.label} computes with other numbers each time it is called, as np.random "
                "would make it. A solve traces it and then keeps those, so nothing is drawn anew. "
                "Write a random term as js.Noise, or make fixed numbers outside the function."
            )
        return trace

    def trace_on_state(self, function: Callable[..., PyTree], parameters: str) -> Trace:
        """The trace of a function of these comma-separated parameters, which returns a state.

        One that takes no step `h` is a field, and may return None for an array of zeros.
        """
        t, y, names, complete = self.time, self.state, parameters.split(", "), function
        if "h" not in names:
            complete = self.tracer.shared((with_zeros, id(function)), Partial(with_zeros, function))
        named = {"t": t, "h": t, "args": self.arguments}
        named |= {"key": jax.eval_shape(blank_key)} if "key" in parameters else {}
        try:
            trace = self.trace(complete, *(named.get(x, y) for x in names))
        except Exception:
            require_signature(self.label, function, parameters)
            raise
        self.require_like_state(trace.result)
        return trace

    def result_of(self, function: Callable[..., PyTree], parameters: str) -> PyTree:
        """The shapes that such a function gives. A complex state stays so, and needs no trace."""
        return self.y if all_complex(self.y) else self.trace_on_state(function, parameters).result

    def require_like_state(self, result: PyTree) -> None:
        y = self.state
        if not same_structure(result, y):
            found, expected = jax.tree.structure(result), jax.tree.structure(y)
            raise TypeError(
                f"{self.label} returned the structure {found}, but the state has {expected}. "
                "Return one array for each array of the state."
            )
        for (path, like), leaf in zip(
            jax.tree.leaves_with_path(y), jax.tree.leaves(result), strict=True
        ):
            if leaf.shape != like.shape:
                raise ValueError(
                    f"{self.label} returned shape {leaf.shape} for y{jax.tree_util.keystr(path)}, "
                    f"but the state has shape {like.shape}. Return an array of that shape."
                )

    def warn_if_no_flows(self, what: str) -> None:
        """Warn if the scheme takes no flows, and so leaves out `what` was meant to steady one."""
        if self.needs_field:
            self.warn(
                f"This method takes the right-hand side of {self.label} explicitly, and ignores "
                f"its {what}. If that term is stiff, use a splitting, such as 'strang'."
            )

    def warn_if_lower(self, order: int | None, what: str, remedy: str) -> None:
        """Warn if `what`, such as "The flow", has an `order` below the one that it has to keep."""
        if order is not None and self.order is not None and order < self.order:
            self.warn(
                f"{what} of {self.label} has order {order}, which lowers the method's order "
                f"{self.order} on this state. Use {remedy} to keep it."
            )


def _is_from_scipy(error: Exception) -> bool:
    modules = (
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    named = re.search(r"\b(csr|csc|coo|dia|lil|dok|bsr)_(array|matrix)\b", str(error))
    return bool(named) or any(str(name).startswith("scipy.sparse") for name in modules)


@functools.cache
def _scalar(dtype: np.dtype, is_complex: bool) -> jax.ShapeDtypeStruct:
    x = jax.ShapeDtypeStruct((), dtype)
    return complexify(x) if is_complex else x


@contextlib.contextmanager
def _without_cast_warnings() -> Iterator[None]:
    """Silence what code for real values warns of when it is tried on complex ones.

    `warnings.catch_warnings` would make each warning that has been shown once show again.
    """
    casts = re.compile("scatter inputs have incompatible types|Casting (from )?complex")
    entry = "ignore", casts, Warning, None, 0
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(entry)
