"""The one-step exponential methods of order 4."""

import functools

import jax
import numpy as np

from ...._jax.trees import add_scaled, added
from ...._jax.types import PyTree
from ...._status import StatusCode, worst
from ....operators.linear.generator import When
from ..scheme import Step
from .semilinear import ExponentialScheme

# For each vector of a sum: its coefficients of phi(0), h phi(1), h phi(2) and h phi(3).
_STAGE = np.eye(2)
_RESULT = np.array([[1.0, 0, 0, 0], [0, 1, -3, 4], [0, 0, 2, -4], [0, 0, -1, 4]])


class Etdrk4(ExponentialScheme):
    """Cox and Matthews's method. With F(z, n) the flow of z' = Lz + n over half a step:

    a = F(z, N(z)),   b = F(z, N(a)),   c = F(a, 2 N(b) - N(z)),

    and the result is the flow over the step, with the parabola through N(z), the mean of N(a) and
    N(b), and N(c) as its source.
    """

    method_order = 4

    @property
    def evaluations(self) -> np.ndarray:
        return self.equation.evaluations(of_linear=4, of_nonlinear=4)

    def prepare(self, h: jax.Array, z: PyTree, args: PyTree) -> PyTree:
        linear = self.equation.linear
        return linear.mix(h / 2, z, args, [_STAGE])[0], linear.mix(h, z, args, [_RESULT])[0]

    def step(
        self, t: jax.Array, h: jax.Array, z: PyTree, args: PyTree, prepared: PyTree, memory: None
    ) -> Step:
        linear, nonlinear = self.equation.linear, self.equation.nonlinear(args)

        def half_flow(start: PyTree, source: PyTree) -> PyTree:
            # If this fails, so does the flow over the whole step.
            return linear.mixed_sum(h / 2, _STAGE, [start, source], args, prepared[0])[0]

        at_z = nonlinear(t, z)
        a = half_flow(z, at_z)
        at_a = nonlinear(t + h / 2, a)
        at_b = nonlinear(t + h / 2, half_flow(z, at_a))
        at_c = nonlinear(t + h, half_flow(a, jax.tree.map(lambda b, z: b + b - z, at_b, at_z)))
        vectors = [z, at_z, added([at_a, at_b]), at_c]
        new, status = linear.mixed_sum(h, _RESULT, vectors, args, prepared[1])
        return Step(self.equation.basis.cleaned(new), status)


class Lawson4(ExponentialScheme):
    """Classical RK4 on exp(-(s - t - h / 2) L) z(s), which only ever needs exp(hL / 2)."""

    method_order = 4

    @property
    def evaluations(self) -> np.ndarray:
        return self.equation.evaluations(of_linear=4, of_nonlinear=4)

    def prepare(self, h: jax.Array, z: PyTree, args: PyTree) -> PyTree:
        return self.equation.linear.prepare(When.never(h), h / 2, z, args, 0)

    def step(
        self, t: jax.Array, h: jax.Array, z: PyTree, args: PyTree, prepared: PyTree, memory: None
    ) -> Step:
        nonlinear, statuses = self.equation.nonlinear(args), list[StatusCode]()

        def half_flow(z: PyTree) -> PyTree:
            z, status = self.equation.linear.phi_sum(When.never(h), h / 2, [z], args, prepared)
            statuses.append(status)
            return z

        middle, first = half_flow(z), half_flow(nonlinear(t, z))
        second = nonlinear(t + h / 2, add_scaled(middle, h / 2, first))
        third = nonlinear(t + h / 2, add_scaled(middle, h / 2, second))
        fourth = nonlinear(t + h, half_flow(add_scaled(middle, h, third)))
        early = add_scaled(add_scaled(middle, h / 6, first), h / 3, added([second, third]))
        new = add_scaled(half_flow(early), h / 6, fourth)
        return Step(self.equation.basis.cleaned(new), functools.reduce(worst, statuses))
