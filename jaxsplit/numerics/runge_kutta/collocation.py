"""Implicit Runge-Kutta methods for the linear equation M y' = A y + s(t), as partial fractions.

With a constant A, the stages decouple in the eigenvectors of the method's matrix. A step is then

    y + h * the sum over k of (M - shift(k) h A)^-1 (the sum over j of weight(k, j) F(j)),

where F(j) = A y + s(t + node(j) h). So it needs no inverse of M, and keeps a steady state.
"""

from typing import NamedTuple

import numpy as np


class Fraction(NamedTuple):
    """One term of the sum over k."""

    shift: complex
    weights: tuple[complex, ...]


class Collocation(NamedTuple):
    """One such method. Its numbers are Python's, so that it can be a part of a program's key."""

    order: int
    nodes: tuple[float, ...]
    fractions: tuple[Fraction, ...]  # The complex ones come in conjugate pairs.
    is_l_stable: bool  # It damps the stiffest modes at once, so it also solves constraints.

    @property
    def is_symmetric(self) -> bool:
        """Whether a step of -h undoes one of h."""
        return self.nodes == tuple(1 - node for node in self.nodes[::-1])

    def fractions_for(self, is_real: bool) -> list[Fraction]:
        """The terms to compute. For real data, twice the real part of one stands for a pair."""
        if not is_real:
            return list(self.fractions)
        return [
            Fraction(shift, tuple((2 if shift.imag else 1) * x for x in weights))
            for shift, weights in self.fractions
            if shift.imag >= 0
        ]


def _radau(nodes: tuple[float, ...]) -> Collocation:
    """The Radau IIA method with these nodes. Its last stage is its result."""
    powers = np.vander(nodes, len(nodes) + 1, increasing=True)
    matrix = powers[:, 1:] / np.arange(1, len(nodes) + 1) @ np.linalg.inv(powers[:, :-1])
    shifts, vectors = np.linalg.eig(matrix)
    weights = (shifts * vectors[-1])[:, None] * np.linalg.inv(vectors)
    fractions = (
        Fraction(x.item(), tuple(row.tolist()))
        for pair in zip(shifts, weights, strict=True)
        for x, row in [pair if pair[0].imag else map(np.real, pair)]
    )
    return Collocation(2 * len(nodes) - 1, nodes, tuple(fractions), is_l_stable=True)


COLLOCATIONS = {
    "crank-nicolson": Collocation(2, (0.0, 1.0), (Fraction(0.5, (0.5, 0.5)),), is_l_stable=False),
    "radau-3": _radau((1 / 3, 1.0)),
    "radau-5": _radau(((4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0)),
}
