"""The fields of a method, and all that is read off them: order, equality and display."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Self

import jax.numpy as jnp
import numpy as np

from .._display import html_table, text_table
from .._jax.types import Numeric
from .._jax.unstable.tracing import is_traced
from . import words
from .flows import Flows, Terms, to_table
from .order import Orders, orders


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MethodBase:
    """Base class of `Method`, with the members that inspect a method and build no other.

    Flow k of a step advances operator `sequence[k]` by `coefficients[k]` times the step size.
    """

    name: str
    n_operators: int
    sequence: tuple[int, ...]
    coefficients: Numeric
    source: str = ""
    # A method that supplies the order where the coefficients cannot: traced ones have no value,
    # and with one operator they all merge into a single 1.
    _model: Self | None = None

    @property
    def table(self) -> Numeric:
        """The coefficients as an array of shape (stages, operators)."""
        return to_table(self._flows, self.n_operators)

    @property
    def order(self) -> int:
        """The order for operators that do not commute, computed from the coefficients."""
        return self._orders().order

    @property
    def real_order(self) -> int:
        """The order on a real state, whose imaginary part is dropped after each step."""
        return self._orders().real_order

    @property
    def n_flows(self) -> int:
        """The number of flows in a step."""
        return len(self.sequence)

    @property
    def min_real_part(self) -> float:
        """The least real part of a coefficient. Below zero, some flow runs backward in time."""
        return float(np.min(self.coefficients.real))

    @property
    def is_complex(self) -> bool:
        """Whether the coefficients are complex."""
        return any(map(jnp.iscomplexobj, self._numbers))

    @property
    def leading_error(self) -> Numeric:
        """The 2-norm of the errors in the coefficients of all words of length `order + 1`.

        `jax.grad` differentiates it by the coefficients, with that length held fixed.
        """
        length = self.order + 1
        residual = words.residuals_of_sum(self.n_operators, *self._terms, length)
        norm = jnp.linalg.norm(residual) if self._is_traced else float(np.linalg.norm(residual))
        return norm / math.factorial(length)

    @property
    def _flows(self) -> Flows:
        return Flows(self.sequence, self.coefficients)

    @property
    def _terms(self) -> Terms:
        """The method as a weighted sum of lists of flows. A plain method has one, of weight 1."""
        return Terms((self._flows,), np.ones(1))

    @property
    def _numbers(self) -> tuple[Numeric, ...]:
        """The leaves of the pytree: the coefficients, and for a sum also its weights."""
        return (self.coefficients,)

    @property
    def _is_sum(self) -> bool:
        return len(self._numbers) > 1

    @property
    def _is_traced(self) -> bool:
        return is_traced(self._numbers)

    def _stand_in(self) -> Self | None:
        """The method with known coefficients from which a solve takes the order.

        This is `_model` if there is one, or else the method itself, or None if that is traced.
        """
        if self._model is not None:
            return self._model._stand_in()
        return None if self._is_traced else self

    def _orders(self) -> Orders:
        coefficients_show_order = self.n_operators > 1 and not self._is_traced
        method = self if coefficients_show_order else self._stand_in()
        if method is None:
            raise ValueError(
                f"The order of {self.name!r} is unknown: its coefficients are traced. Under jit or "
                "vmap, js.order_residuals gives the error terms of an order that you name."
            )
        return orders(method._terms, method.n_operators)

    @functools.cached_property
    def _key(self) -> tuple[Hashable, ...]:
        """What `==` and `hash` compare. Names do not count, and a traced method is unique."""
        if self._is_traced:
            return (id(self),)
        sequences = tuple(flows.sequence for flows in self._terms.flows)
        values = tuple(tuple(x.tolist()) for x in self._numbers)
        return self.n_operators, sequences, values, self._model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MethodBase) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Method({self.name!r}, n_operators={self.n_operators}, n_flows={self.n_flows})"

    def _summary(self) -> tuple[str, list[str], list[list[object]]]:
        """The caption, header and rows of the table that displays the method."""
        on_real = f" ({self.real_order} on a real state)" if self.real_order > self.order else ""
        caption = (
            f"{self.name}: order {self.order}{on_real}, {self.n_flows} flows, "
            f"least real part {self.min_real_part:.4g}"
        )
        return caption, *self._rows()

    def _rows(self) -> tuple[list[str], list[list[object]]]:
        header = ["stage", *(f"operator {k + 1}" for k in range(self.n_operators))]
        rows = [[f"{a:.6g}" if a else "0" for a in row] for row in self.table.tolist()]
        return header, [[k + 1, *row] for k, row in enumerate(rows)]

    def __str__(self) -> str:
        if self._is_traced:
            return repr(self)
        caption, header, rows = self._summary()
        return f"{caption}\n{text_table(header, rows)}"

    def _repr_html_(self) -> str:
        return html_table(*self._summary())
