"""The order of a list of flows, decided from its residuals."""

import functools
import math
from typing import NamedTuple

import numpy as np

from . import words
from .flows import Flows, to_sweeps

# Relative errors in the coefficients: what counts as rounding, and what as missing digits.
_ROUNDING = 1e-13
_FEW_DIGITS = 1e-4
_NUDGE = 1e-9
_HIGHEST_TYPED = 10


class Orders(NamedTuple):
    order: int
    real_order: int
    near_order: int  # The order if the coefficients are taken as rounded.
    digits: int  # How many digits that leaves right.


def orders(flows: Flows, n_operators: int) -> Orders:
    return _orders(flows.sequence, tuple(flows.coefficients.tolist()), n_operators)


@functools.lru_cache(maxsize=256)
def _orders(sequence: tuple[int, ...], coefficients: tuple[complex, ...], n: int) -> Orders:
    kinds, weights = sequence, np.array(coefficients, dtype=complex)
    alphabet = words.operator_alphabet(n)
    if sweeps := to_sweeps(Flows(sequence, weights), n):
        alphabet, kinds, weights = words.SWEEPS, sweeps.backward, sweeps.weights

    # Rounding grows with the word length, so each residual is measured against the change that a
    # small nudge of the coefficients causes. A defect is the relative error that would explain it.
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(weights)))
    plain = words.residuals(alphabet, kinds, weights)
    nudged = words.residuals(alphabet, kinds, weights * (1 + _NUDGE * phases))
    defects: list[float] = []
    real_defects: list[float] = []
    for length, (residual, moved) in enumerate(zip(plain, nudged, strict=True), start=1):
        growth = max(1.0, np.abs(moved - residual).max() / _NUDGE)
        defects.append(np.abs(residual).max() / growth)
        real_defects.append(np.abs(residual.real).max() / growth)
        look_further = length <= _HIGHEST_TYPED and words.fits(alphabet, len(kinds), length + 1)
        if not (np.max(real_defects) <= _ROUNDING or look_further and defects[-1] <= _FEW_DIGITS):
            break
    order = _passed(defects)
    # Missing digits leave small defects, and then a leap at the intended order's leading error.
    leaps = (k for k in range(order + 1, len(defects)) if defects[k] > 100 * max(defects[:k]))
    near = next((k for k in leaps if max(defects[:k]) <= _FEW_DIGITS), order)
    digits = round(-math.log10(max([1e-16, *defects[:near]])))
    return Orders(order, _passed(real_defects), near, digits)


def _passed(defects: list[float]) -> int:
    return next(k for k, defect in enumerate(defects) if not defect <= _ROUNDING)
