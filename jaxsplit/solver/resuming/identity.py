"""What tells one run from another, in words that hold in any process.

Values are compared exactly. The user's functions are compared by their traces, which only the same
versions of JAX and jaxsplit are sure to repeat.
"""

import collections
import functools
import hashlib
import numbers
import pathlib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..._jax.streams import is_key
from ..._jax.trees import is_array
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.jaxprs import Code, equations, is_jaxpr
from ..._jax.unstable.tracing import eagerly, is_traced
from ..._warnings import warn
from ...methods.method import Method
from ...staging.traced import Trace
from ..call import Call
from ..plan import Plan

Entries = tuple[tuple[str, str], ...]  # Pairs of a name and a description.

_UNKNOWN = "traced"  # It matches any value.
_SHOWN = 6  # Arrays up to this size are written out, and larger ones hashed.
_KEYWORDS = "steps", "dt", "rtol", "max_dt", "save_at"


class Identity(NamedTuple):
    """A description of a run. It is hashable, and converts to JSON as it stands."""

    settings: Entries
    code: Entries
    traced_by: str

    @classmethod
    def of(cls, call: Call, plan: Plan) -> "Identity":
        versions = f"JAX {jax.__version__} and jaxsplit build {_hash_of_jaxsplit()}"
        settings = *_settings(call.checked()), *_saved_arrays(plan)
        return cls(settings, _code(call, plan.traces.value), versions)

    @classmethod
    def from_json(cls, stored: dict[str, PyTree]) -> "Identity":
        settings, code = (tuple(stored[part].items()) for part in ("settings", "code"))
        return cls(settings, code, stored["traced_by"])

    def to_json(self) -> dict[str, object]:
        return {
            "settings": dict(self.settings),
            "code": dict(self.code),
            "traced_by": self.traced_by,
        }

    @property
    def unknowns(self) -> list[str]:
        """The names of what was traced. `y0` does not count, since a state has a `y` of its own."""
        entries = *self.settings, *self.code
        return [name for name, text in entries if text == _UNKNOWN and not name.startswith("y0")]

    def require_known(self, consequence: str) -> None:
        if names := self.unknowns:
            raise ValueError(
                f"{consequence}: {names[0]} was traced when the stepper was made, so it cannot be "
                "compared. Make one stepper outside jit, vmap and grad, and pass what varies as "
                "the args of each step."
            )

    def differences(self, earlier: "Identity") -> str:
        """How this run differs from an `earlier` one, as a clause. Empty if it does not."""
        found = [
            f"{name} was {old} and is now {new}"
            for name, old, new in _changes(earlier.settings, self.settings)
        ]
        if earlier.traced_by == self.traced_by:
            changes = _changes(earlier.code, self.code)
            found = found or [f"{name} computes something else" for name, _, _ in changes]
        elif not found:
            warn(
                f"This run began with {earlier.traced_by}, and goes on with {self.traced_by}. Its "
                "settings and arrays are the same, but its functions cannot be compared."
            )
        return "; ".join(found[:4]) + f"; and {len(found) - 4} more" * (len(found) > 4)


@functools.cache
def _hash_of_jaxsplit() -> str:
    """An install from git may trace otherwise than an earlier one with the same version number."""
    sources = sorted(pathlib.Path(__file__).parents[2].rglob("*.py"))
    return _hash(b"".join(path.read_bytes() for path in sources))


def _changes(old: Entries, new: Entries) -> Iterator[tuple[str, str, str]]:
    before, after = dict(old), dict(new)
    for name in before | after:
        pair = before.get(name, "absent"), after.get(name, "absent")
        if pair[0] != pair[1] and _UNKNOWN not in pair:
            yield name, *pair


def _settings(call: Call) -> Iterator[tuple[str, str]]:
    """The values of a checked call that shape its solution."""
    yield "method", call.integrator.name
    if isinstance(call.method, Method):
        yield "the method's coefficients", _joined(map(_rounded, jax.tree.leaves(call.method)))
    yield "the number of operators", str(len(call.operators))
    yield "t_span", _numbers(call.t_span)
    for name in _KEYWORDS:
        if (value := getattr(call, name)) is not None:
            yield name, value if isinstance(value, str) else _numbers(value)
    if call.jumps is not None and not callable(call.jumps):
        yield "jumps", _numbers(call.jumps)
    if call.nonnegative:
        yield "nonnegative", "True"
    for k, event in enumerate(call.events or ()):
        when = f"direction {event.direction:g}" if callable(event.when) else _numbers(event.when)
        yield f"events[{k}]", when
    for name in "y0", "args", "atol", "key", "subsolver":
        for path, leaf in jax.tree.leaves_with_path(getattr(call, name)):
            yield name + jax.tree_util.keystr(path), _described(leaf)
    for k, operator in enumerate(call.operators, 1):
        values = (
            x for x in jax.tree.leaves(operator) if is_array(x) or type(x) in (float, complex)
        )
        yield f"the data of operator {k}", _joined(map(_described, values)) or "none"


def _saved_arrays(plan: Plan) -> Iterator[tuple[str, str]]:
    if plan.save_fn is not None:
        arrays = jax.tree.leaves_with_path(plan.save_shapes.value)
        texts = (
            f"{jax.tree_util.keystr(path)} {x.dtype}{list(x.shape)}".strip() for path, x in arrays
        )
        yield "what save_fn returns", _joined(texts)


def _code(call: Call, traces: list[tuple[str, Trace]]) -> Entries:
    """For each operator and callback: a hash of its form, its traces and the arrays they read.

    How often a function is traced depends on the use, so traces are gathered in sets.
    """
    of_owner = collections.defaultdict[str, set[str]](set)
    of_function = collections.defaultdict[int, set[str]](set)
    for label, trace in traces:
        owner, text = re.findall(r"operator \d+", label)[-1:] or [label], _computation(trace)
        of_owner[owner[0]].add(text)
        for leaf in jax.tree.leaves(trace.function.function.value):
            of_function[id(leaf)].add(text)
    for k, operator in enumerate(call.operators, 1):
        # The form shows which function stands where, and options such as `substeps`. Those are no
        # settings, since a later release may add one.
        leaves, structure = jax.tree.flatten(operator)
        parts = (
            _joined(sorted(of_function[id(x)])) if callable(x) else _described(x)
            for x in leaves
            if not is_array(x)
        )
        of_owner[f"operator {k}"].add(_joined([_text(structure), *parts]))
    return tuple((name, _joined(sorted(texts), hashed=True)) for name, texts in of_owner.items())


def _computation(trace: Trace) -> str:
    """The code of a trace, and the arrays that it reads."""
    held = [*trace.function.captured.arrays, *trace.function.function.data]
    inner = (x for eqn in equations(trace.jaxpr) for x in eqn.params.values() if is_jaxpr(x))
    held += [constant for x in inner for constant in Code.of(x).constants]
    return _joined([_text(trace.jaxpr), *map(_described, held)])


def _numbers(value: PyTree) -> str:
    """Times or a count, whatever their type."""
    if is_traced(value):
        return _UNKNOWN
    flat = np.concatenate([np.ravel(x) for x in jax.tree.leaves([value, np.zeros(0)])])
    return _described(flat.squeeze(), typed=False)


def _rounded(coefficients: Numeric) -> str:
    """Coefficients from a formula may round otherwise on another machine."""
    if is_traced(coefficients):
        return _UNKNOWN
    return _described(np.round(np.asarray(coefficients), 10) + 0)  # Adding 0 turns -0.0 into 0.0.


def _described(x: object, typed: bool = True) -> str:
    if is_traced(x):
        return _UNKNOWN
    if is_key(x):
        with eagerly():
            x = jax.random.key_data(x)  # type: ignore[arg-type]
    if not is_array(x):
        return repr(x) if isinstance(x, numbers.Number | str) else _text(x)
    values = np.asarray(x)
    if values.size > _SHOWN:
        return f"{values.dtype}{list(values.shape)} with the hash {_hash(values.tobytes())}"
    # JAX gives a Python number the default precision, so either may stand for the other.
    return repr(values.tolist()) + f" in {values.dtype}" * (typed and values.dtype.char in "fF")


def _joined(texts: Iterable[str], hashed: bool = False) -> str:
    if _UNKNOWN in (texts := list(texts)):
        return _UNKNOWN
    text = ", ".join(texts)
    return f"the hash {_hash(text.encode())}" if hashed or len(text) > 120 else text


def _text(x: object) -> str:
    """`x` as text, without what differs between processes: addresses, files and line breaks."""
    return " ".join(re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(x)).split())


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
