"""Rosenbrock methods: implicit steps that need one Jacobian J, one factorisation and no iteration.

Stage i solves (I / (gamma h) - J) k_i = f(t + alpha_i h, y + sum a_ij k_j) + sum c_ij k_j / h
+ gamma_i h df/dt. Both methods here are L-stable and stiffly accurate: the last stage's point is a
result of one order less, and its k is both the correction to that and the estimate of its error.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .elimination import Unknowns
from .system import System

Rows = tuple[tuple[float, ...], ...]  # Of a strictly lower triangular matrix, from the first.


@dataclasses.dataclass(frozen=True)
class Rosenbrock:
    order: int
    gamma: float
    a: Rows
    c: Rows

    @functools.cached_property
    def drift_weights(self) -> list[float]:
        """Each stage's gamma_i, which is its k for y' = 1 and h = 1."""
        weights: list[float] = []
        for row in self.c:
            weights.append(self.gamma * (1 + float(np.dot(row, weights))))
        return [x if abs(x) > 1e-12 else 0 for x in weights]

    @functools.cached_property
    def nodes(self) -> list[float]:
        """Each stage's alpha_i. Rounding must not take one beyond the step."""
        return [round(float(np.dot(row, self.drift_weights[: len(row)])), 12) for row in self.a]

    @property
    def evaluations(self) -> int:
        """The calls of the field in a step. A stage at the start shares the first one's."""
        return 1 + sum(map(any, self.a))

    def stability(self, z: np.ndarray) -> np.ndarray:
        """The result of a step of 1 on y' = zy from y = 1."""
        stages: list[np.ndarray] = []
        for a, c in zip(self.a, self.c, strict=True):
            point = 1 + sum(map(np.multiply, a, stages))
            stages.append((z * point + sum(map(np.multiply, c, stages))) / (1 / self.gamma - z))
        return point + stages[-1]


# Sandu, Verwer, Blom, Spee, Carmichael and Potra (1997).
RODAS3 = Rosenbrock(3, 0.5, ((), (0,), (2, 0), (2, 0, 1)), ((), (4,), (1, -1), (1, -1, -8 / 3)))

# Hairer and Wanner, Solving Ordinary Differential Equations II.
# fmt: off
_FIFTH = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950
RODAS4 = Rosenbrock(
    order=4,
    gamma=0.25,
    a=(
        (), (1.544,), (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817), _FIFTH, (*_FIFTH, 1),
    ),
    c=(
        (), (-5.6688,), (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
         -6.058818238834054),
    ),
)
# fmt: on


class Estimated(NamedTuple):
    """The result of a step."""

    y: Unknowns
    error: Unknowns
    sound: jax.Array  # False if the step is near a pole of the method, or beyond one.


def rosenbrock_step(
    method: Rosenbrock, system: System, t: jax.Array, h: jax.Array, y: Unknowns
) -> Estimated:
    """One step from `t` by `h`, whose dtype is that of `y`. It may be 0."""
    weight = method.gamma * h
    (first, factors), drift = system.linearised(t, y, weight), system.drift(t, y)
    stages: list[Unknowns] = []
    for a, c, node, share in zip(
        method.a, method.c, method.nodes, method.drift_weights, strict=True
    ):
        point = _plus(y, a, stages)
        slope = system.slope(t + node * h, point) if any(a) else first
        if drift and share:
            slope = [f + share * h * d for f, d in zip(slope, drift, strict=True)]
        right = _plus([weight * f for f in slope], [method.gamma * x for x in c], stages)
        stages.append(factors.solve(right))
    return Estimated(_plus(point, [1], stages[-1:]), stages[-1], factors.trusts(stages[1]))


def _plus(y: Unknowns, weights: Sequence[float], stages: Sequence[Unknowns]) -> Unknowns:
    for weight, stage in zip(weights, stages, strict=True):
        if weight:
            y = [x + (k if weight == 1 else weight * k) for x, k in zip(y, stage, strict=True)]
    return y
