"""`Method`, its subclass `WeightedSum`, and the functions that build them without checks.

The two classes share a file because `Method.load` returns either. The fields, and properties
such as `order`, are in base.py.
"""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.types import Numeric
from .._jax.unstable.tracing import is_traced, peek
from . import flows as flow_lists
from . import richardson, storage
from .base import MethodBase
from .checks import TableLike, as_table, require_unit_sums, warn_of_few_digits
from .flows import Flows, Sweeps, Terms


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Method(MethodBase):
    """A splitting method: which operator advances when, and by what fraction of the step.

    Build one with `get_method`, `Method.from_table` or a combinator such as `compose`. It is a
    pytree whose one leaf is `coefficients`, so `jax.grad` can differentiate with respect to it.

    >>> method = js.Method.from_table([[0.5, 1.0], [0.5, 0.0]], name="mine")
    >>> method.order, method.n_flows, method.sequence
    (2, 3, (0, 1, 0))
    """

    _splits = True  # An exponential method does not.

    @classmethod
    def from_table(cls, table: TableLike, name: str = "custom") -> "Method":
        """The method in which stage k advances operator l by `table[k][l]` times the step.

        Rows run first to last, and operators within a row. The order is computed.
        """
        array = as_table(table)
        n = array.shape[1]
        if is_traced(array):
            values = peek(array)
            model = None if values is None else cls.from_table(values, name)
            return build(name, n, flow_lists.from_table(array), model=model and model._stand_in())
        require_unit_sums(array.sum(axis=0), np.abs(array).sum(axis=0), "Column {} of the table")
        if n == 1:
            return from_sweeps(name, Sweeps(array[:, 0], (False,) * len(array)), 1)
        method = build(name, n, flow_lists.from_table(array))
        warn_of_few_digits(method)
        return method

    def adjoint(self) -> "Method":
        """The adjoint method, which takes this method's flows in the opposite order."""
        return derive(self, f"adjoint({self.name})", lambda s, c: Flows(s[::-1], c[::-1]))

    def conjugate(self) -> "Method":
        """The method whose coefficients are the complex conjugates of this method's."""
        return derive(self, f"conjugate({self.name})", lambda s, c: Flows(s, c.conj()))

    def reorder(self, operators: Sequence[int]) -> "Method":
        """The method in which operator `operators[k]` takes the flows of operator k (from 0)."""
        self._require_splitting()
        if sorted(operators) != list(range(self.n_operators)):
            raise ValueError(
                f"reorder needs each of 0..{self.n_operators - 1} once, got {list(operators)}."
            )
        sequence = tuple(int(operators[k]) for k in self.sequence)
        name = f"reorder({self.name}, {list(map(int, operators))})"
        return dataclasses.replace(self, name=name, sequence=sequence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file from which `Method.load` restores every coefficient exactly."""
        # A method for one operator is a single 1, so the file holds its model for two operators.
        stored = (self._stand_in() if self.n_operators == 1 else None) or self
        tables = [flow_lists.to_table(flows, stored.n_operators) for flows in stored._terms.flows]
        weights = stored._terms.weights if stored._is_sum else None
        details = self.name, self.source, self.n_operators, self.order
        storage.write(path, storage.Record(*details, tables, weights))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Method":
        """Read a file that `save` wrote, and verify its order.

        The file may have been edited. A number may be in quotes, as "0.25", "1/3" or "0.5+0.5i",
        and without a name the method takes the file's. Text that is not UTF-8 or UTF-16 is read as
        Windows-1252. What is ambiguous, such as "0,5" or one key with two values, is refused.
        """
        return from_record(storage.read(path), path)

    def _require_splitting(self) -> None:
        """Raise if this is no splitting, and so has no flows."""

    @property
    def _lower(self) -> "Method | None":
        """An embedded method of lower order, which estimates the error with no further flows."""
        return None

    def tree_flatten(self) -> tuple[tuple[Numeric, ...], tuple[Hashable, ...]]:
        # The stand-in is static, so the order stays known once the leaves are traced.
        details = self.name, self.n_operators, self.sequence, self.source, self._stand_in()
        return (self.coefficients,), details

    @classmethod
    def tree_unflatten(cls, details: tuple[Any, ...], leaves: Sequence[Numeric]) -> "Method":
        name, n_operators, sequence, source, model = details
        if model is not None and leaves[0] is model.coefficients:
            model = None  # The leaves came back unchanged, so they show the order themselves.
        return cls(name, n_operators, sequence, leaves[0], source, model)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WeightedSum(Method):
    """Methods that each step from the same state, and whose results are summed with `weights`.

    `sequence` and `coefficients` list the flows of each method in turn. Method k has `lengths[k]`.
    """

    lengths: tuple[int, ...] = ()
    weights: Numeric = None

    @property
    def methods(self) -> tuple[Method, ...]:
        """The methods that are summed, in the order of `weights`."""
        n, terms = self.n_operators, enumerate(self._terms.flows)
        # For one operator, all terms have merged into one flow.
        model = self._model.methods[0] if n == 1 and isinstance(self._model, WeightedSum) else None
        return tuple(build(f"{self.name}[{k}]", n, flows, model=model) for k, flows in terms)

    @property
    def table(self) -> Numeric:
        raise ValueError(
            f"{self.name!r} is a sum of methods, so it has no single table. Each of its `methods` "
            "has one, and `weights` are their weights."
        )

    def adjoint(self) -> Method:
        return self._map_terms(f"adjoint({self.name})", Method.adjoint, self.weights)

    def conjugate(self) -> Method:
        return self._map_terms(f"conjugate({self.name})", Method.conjugate, self.weights.conj())

    def _map_terms(self, name: str, change: Callable[[Method], Method], weights: Numeric) -> Method:
        """The sum of `change(method)` over `methods`, with the new `weights`."""
        if self.n_operators == 1 and not self._is_traced:
            return self
        result = sum_of(name, list(map(change, self.methods)), weights)
        model = self._stand_in() if self._is_traced else None
        return dataclasses.replace(result, _model=model) if model else result

    @property
    def _numbers(self) -> tuple[Numeric, ...]:
        return self.coefficients, self.weights

    @property
    def _terms(self) -> Terms:
        edges = itertools.pairwise(itertools.accumulate(self.lengths, initial=0))
        flows = (Flows(self.sequence[a:b], self.coefficients[a:b]) for a, b in edges)
        return Terms(tuple(flows), self.weights)

    @functools.cached_property
    def _lower(self) -> "WeightedSum | None":
        """The extrapolation with one term fewer, or None if this sum is not an extrapolation.

        The last term stays, with weight 0, so that both sums have the same flows.
        """
        if self.n_operators == 1:
            return None
        if self._is_traced:
            return model._lower if isinstance(model := self._stand_in(), WeightedSum) else None
        first, count = self.methods[0], len(self.lengths)
        if count < 2 or not first.order or self != extrapolation(self.name, first, count):
            return None
        weights = np.append(richardson.weights(first, count - 1), 0.0)
        return dataclasses.replace(self, weights=weights)

    def tree_flatten(self) -> tuple[tuple[Numeric, ...], tuple[Hashable, ...]]:
        return self._numbers, (*super().tree_flatten()[1], self.lengths)

    @classmethod
    def tree_unflatten(cls, details: tuple[Any, ...], leaves: Sequence[Numeric]) -> Method:
        name, n_operators, sequence, source, model, lengths = details
        if model is not None and all(a is b for a, b in zip(leaves, model._numbers, strict=False)):
            model = None
        return cls(name, n_operators, sequence, leaves[0], source, model, lengths, leaves[1])

    def _rows(self) -> tuple[list[str], list[list[object]]]:
        rows: list[list[object]] = []
        for weight, method in zip(self.weights, self.methods, strict=True):
            header, stages = method._rows()
            rows += [[f"{weight:.6g}" if row[0] == 1 else "", *row] for row in stages]
        return ["weight", *header], rows


@functools.singledispatch
def from_record(record: object, path: str | os.PathLike[str]) -> Method:
    """The method that the file at `path` holds. Each class of method registers its record."""
    raise TypeError(f"No method is stored as a {type(record).__name__}.")


@from_record.register
def _splitting_from(record: storage.Record, path: str | os.PathLike[str]) -> Method:
    name, source, n = record.name, record.source, max(record.operators, 2)
    terms = [build(name, n, flow_lists.from_table(x), source) for x in record.tables]

    def combined(methods: list[Method]) -> Method:
        plain = record.weights is None
        return methods[0] if plain else sum_of(name, methods, record.weights, source)

    order = combined(terms).order if all(term.sequence for term in terms) else 0
    if order != record.order:
        raise ValueError(
            f"The method file {path} is damaged: it states order {record.order}, "
            f"but its coefficients have order {order}."
        )
    return combined(list(map(_for_one_operator, terms)) if record.operators == 1 else terms)


def build(
    name: str, n_operators: int, flows: Flows, source: str = "", model: Method | None = None
) -> Method:
    """The method with these `flows`. Their coefficients become read-only, since they are hashed."""
    if isinstance(flows.coefficients, np.ndarray):
        flows.coefficients.flags.writeable = False
    return Method(name, n_operators, *flows, source, model)


def from_sweeps(name: str, sweeps: Sweeps, n_operators: int, source: str = "") -> Method:
    """The method that takes these Lie-Trotter `sweeps` over `n_operators` operators."""
    n = max(n_operators, 2)
    method = build(name, n, flow_lists.from_sweeps(sweeps, n), source)
    return _for_one_operator(method) if n_operators == 1 else method


def _for_one_operator(model: Method) -> Method:
    """The method of one flow over the whole step, which reports the order of `model`."""
    return build(model.name, 1, Flows((0,), np.ones(1)), model.source, model)


def derive(
    method: Method, name: str, change: Callable[[tuple[int, ...], Numeric], Flows]
) -> Method:
    """The method whose flows are `change(sequence, coefficients)` of those of `method`."""
    flows = flow_lists.merged(*change(*method._flows))
    if method.n_operators > 1 and not is_traced(flows.coefficients):
        return build(name, method.n_operators, flows)
    # The new coefficients cannot show the order, so the stand-in undergoes the change too.
    model = None
    if (stand_in := method._stand_in()) is not None:
        sequence, coefficients = change(*stand_in._flows)
        if (values := peek(coefficients)) is not None:
            model = build(name, stand_in.n_operators, flow_lists.merged(sequence, values))
    if method.n_operators == 1 and not is_traced(flows.coefficients):
        flows = Flows((0,), np.ones(1))
    return build(name, method.n_operators, flows, model=model)


def sum_of(name: str, methods: Sequence[Method], weights: Numeric, source: str = "") -> WeightedSum:
    """The sum of `methods` with `weights`. A sum among `methods` is expanded into its terms."""
    n, model = methods[0].n_operators, None
    if n == 1 or is_traced((weights, methods)):
        # The coefficients cannot show the order, so the sum of the stand-ins supplies it.
        stand_ins = [x for method in methods if (x := method._stand_in()) and x.n_operators > 1]
        if (values := peek(weights)) is not None and len(stand_ins) == len(methods):
            model = sum_of(name, stand_ins, values, source)
        if not is_traced((weights, methods)):
            return WeightedSum(name, 1, (0,), np.ones(1), source, model, (1,), np.ones(1))
    terms = flow_lists.expanded([method._terms for method in methods], weights)
    sequence = sum((flows.sequence for flows in terms.flows), ())
    lengths = tuple(len(flows.sequence) for flows in terms.flows)
    coefficients = flow_lists.concatenate([flows.coefficients for flows in terms.flows])
    return WeightedSum(name, n, sequence, coefficients, source, model, lengths, terms.weights)


def extrapolation(name: str, method: Method, count: int) -> Method:
    """The Richardson extrapolation of 1, 2, ..., `count` equal substeps of `method`."""
    substeps = [_in_substeps(method, n) for n in range(1, count + 1)]
    return sum_of(name, substeps, richardson.weights(method, count))


def _in_substeps(method: Method, n: int) -> Method:
    """The method that applies `method` n times, each over 1/n of the step."""
    model, xp = method._model, jnp if method._is_traced else np
    if method.n_operators == 1 and not method._is_traced:
        return dataclasses.replace(method, _model=model and _in_substeps(model, n))
    flows = flow_lists.merged(method.sequence * n, xp.tile(method.coefficients / n, n))
    return build(method.name, method.n_operators, flows, model=model and _in_substeps(model, n))


def require_method(method: object, sums: bool = True) -> None:
    """Refuse anything but a splitting, and with `sums=False` refuse a weighted sum too."""
    if not isinstance(method, Method):
        raise TypeError(f"Expected a Method, got {method!r}. Use js.get_method(name, n_operators).")
    method._require_splitting()
    if method._is_sum and not sums:
        raise TypeError(
            f"{method.name!r} is a sum of methods, which cannot be composed or extrapolated. Do "
            "that to a plain method first, and take the sum last."
        )
