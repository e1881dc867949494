"""The exponential Adams methods. `numerics/exponentials/adams.py` has their words and constants.

A step evaluates N at its start, and adds that value to a polynomial. It predicts its end by the
flow of z' = Lz + that polynomial, evaluates N there, and corrects by what the polynomial missed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._jax.control import checkpointed
from ...._jax.transforms import vary_like
from ...._jax.trees import add_scaled, added, combination, real_dtype, scale, select, take
from ...._jax.types import Numeric, PyTree
from ...._status import worst
from ....numerics.exponentials import adams
from ..scheme import Step
from .semilinear import ExponentialScheme

Differences = list[PyTree]  # Each is like z.


class History(NamedTuple):
    """The memory of an Adams method."""

    # The polynomial through earlier values of N, by its differences at the next step's start.
    differences: Differences
    h: Numeric  # The step over which those differences are taken.
    age: Numeric  # The row of the `Ramp` for the next step.


class Adams(ExponentialScheme):
    """The method that predicts from `count` values of N, and corrects with one more."""

    count: int

    @property
    def method_order(self) -> int:
        return self.count + 1

    @property
    def evaluations(self) -> np.ndarray:
        return self.equation.evaluations(of_linear=2, of_nonlinear=2)

    @property
    def evaluations_to_start(self) -> int:
        return len(adams.start(self.count).nodes)

    @property
    def _rows(self) -> list[np.ndarray]:
        """For `Generator.mix`: the rows of the predictor, and the row of the corrector."""
        rows = adams.flow_rows(self.count + 1)
        return [_from_the_end(rows[:-1]), rows[-1:]]

    def prepare(self, h: jax.Array, z: PyTree, args: PyTree) -> PyTree:
        return self.equation.linear.mix(h, z, args, self._rows)

    def first_memory(self, z: PyTree, args: PyTree) -> History:
        zeros = jax.tree.map(jnp.zeros_like, z)
        return History([zeros] * self.count, jnp.zeros((), real_dtype(z)), np.int32(0))

    def start(self, t: jax.Array, h: jax.Array, z: PyTree, args: PyTree) -> History:
        """The polynomial of N over the first step, by sweeps of shorter steps across it."""
        linear, nonlinear = self.equation.linear, self.equation.nonlinear(args)
        size, rows = h / (self.count + 1), _from_the_end(adams.flow_rows(self.count + 1))
        (weights,) = linear.mix(size, z, args, [rows])

        @checkpointed
        def visit(carry: PyTree, row: adams.Start) -> tuple[PyTree, None]:
            at_node, differences = carry
            value = nonlinear(t + row.nodes * size, at_node)
            differences = _moved(row.moves, _through(value, row.cardinals, differences))
            vectors = [select(row.rewinds != 0, z, at_node), *differences]
            return (linear.mixed_sum(size, rows, vectors, args, weights)[0], differences), None

        zeros = [jax.tree.map(jnp.zeros_like, z)] * (self.count + 1)
        table = _in_precision(adams.start(self.count), h)
        (_, differences), _ = jax.lax.scan(visit, vary_like((z, zeros), (t, h, z, args)), table)
        return History(differences[:-1], h, np.int32(0))

    def equal_step(
        self, t: jax.Array, h: jax.Array, z: PyTree, args: PyTree, prepared: PyTree, memory: History
    ) -> Step:
        return self._step(t, h, z, args, prepared, memory, ratio=None)

    def step(
        self, t: jax.Array, h: jax.Array, z: PyTree, args: PyTree, prepared: PyTree, memory: History
    ) -> Step:
        ratio = jnp.where(memory.h == 0, 1, h / jnp.where(memory.h == 0, 1, memory.h))
        return self._step(t, h, z, args, prepared, memory, ratio)

    def _step(
        self,
        t: jax.Array,
        h: jax.Array,
        z: PyTree,
        args: PyTree,
        prepared: PyTree,
        memory: History,
        ratio: jax.Array | None,
    ) -> Step:
        """A step that is `ratio` times as long as those before. None stands for exactly 1."""
        linear, nonlinear = self.equation.linear, self.equation.nonlinear(args)
        row = take(_in_precision(adams.ramp(self.count), h), memory.age)
        differences = _through(nonlinear(t, z), row.cardinals, memory.differences)
        weight = row.corrections  # It adapts the corrector to nodes that are not one step apart.
        if ratio is not None:
            differences = _moved(adams.resampling(self.count, 0, ratio, jnp), differences)
            weight = jnp.where(memory.age == 0, 0, adams.correction(row.earlier, ratio, jnp))
        differences = _one_step_on(differences)

        predictor, corrector = self._rows
        predicted, status = linear.mixed_sum(h, predictor, [z, *differences], args, prepared[0])
        missed = jax.tree.map(
            lambda new, expected: scale(weight, new - expected),
            nonlinear(t + h, predicted),
            differences[0],
        )
        change, of_change = linear.mixed_sum(h, corrector, [missed], args, prepared[1])
        new = self.equation.basis.cleaned(added([predicted, change]))
        history = History(differences, h, jnp.minimum(memory.age + 1, self.count))
        return Step(new, worst(status, of_change), history)


def _from_the_end(rows: np.ndarray) -> np.ndarray:
    """`flow_rows` for the differences at the end of the step, not at its start.

    Those are what the next step needs, so a step computes only one set.
    """
    return np.concatenate([rows[:2], np.diff(rows[1:], axis=0)])


def _in_precision(table: PyTree, h: jax.Array) -> PyTree:
    return jax.tree.map(lambda x: x.astype(h.dtype), table)


def _through(value: PyTree, cardinals: Numeric, differences: Differences) -> Differences:
    """The differences of the polynomial that takes `value` here, and keeps its other nodes."""
    gap = jax.tree.map(jnp.subtract, value, differences[0])
    return [add_scaled(x, cardinals[j], gap) for j, x in enumerate(differences)]


def _moved(matrix: Numeric, differences: Differences) -> Differences:
    """The product with an upper triangular `matrix`."""
    return [combination(matrix[j, j:], differences[j:]) for j in range(len(differences))]


def _one_step_on(differences: Differences) -> Differences:
    """The differences of the same polynomial, one step later."""
    later = differences[-1:]
    for difference in differences[-2::-1]:
        later.insert(0, added([difference, later[0]]))
    return later
