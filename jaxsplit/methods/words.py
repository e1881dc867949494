"""Order conditions, generated in the free algebra.

A method is a product of factors, one for each flow or sweep. It has order p when, for every
word of length k <= p, the product and the exact flow have the same coefficient. The words of
length k over n letters lie in a vector of n**k entries, so joining words is a Kronecker product.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._jax.types import Numeric
from .._jax.unstable.tracing import is_traced
from .flows import Flows, in_common_dtype

_MOST_ENTRIES = 10**7


class Alphabet(NamedTuple):
    """The letters in which words are spelled, and the series of the factors in those words."""

    letters: int
    # factor(k, kinds): the degree-k part of a factor of weight 1, in one row for each of `kinds`.
    factor: Callable[[int, np.ndarray], np.ndarray]
    # exact(k): the degree-k part of the exact flow.
    exact: Callable[[int], np.ndarray]


def operator_alphabet(n: int) -> Alphabet:
    """The alphabet with one letter for each of `n` operators.

    A factor is the flow exp(a A) of an operator A, and its kind is the index of A.
    """

    def factor(k: int, kinds: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(kinds), n**k))
        parts[np.arange(len(kinds)), kinds * sum(n**i for i in range(k))] = 1 / math.factorial(k)
        return parts

    return Alphabet(n, factor, lambda k: np.full(n**k, 1 / math.factorial(k)))


def _sweep_factor(k: int, backward: np.ndarray) -> np.ndarray:
    """The degree-k parts of sweeps of weight 1, in one row for each entry of `backward`."""
    generators = np.bitwise_count(np.arange(2**k)).astype(int)
    inverse_factorials = np.array([1 / math.factorial(m) for m in range(k + 1)])
    forward = inverse_factorials[generators] * (np.arange(2**k) >= 2 ** (k - 1))
    return np.stack([forward, forward * (-1.0) ** (k - generators)])[backward]


# A forward sweep is exp(w Y1 + w^2 Y2 + ...), and a backward one negates Y2, Y4, ... Treating the
# Yk as free covers any number of operators at once. Yk is spelled as a 1 and k - 1 zeros, so two
# letters suffice. The kind of a factor is 0 for a forward sweep and 1 for a backward one.
SWEEPS = Alphabet(2, _sweep_factor, lambda k: (np.arange(2**k) == 2**k - 1) / math.factorial(k))


def residuals(alphabet: Alphabet, kinds: Sequence[int], weights: Numeric) -> Iterator[Numeric]:
    """Yield the residuals of the product of factors with these `kinds` and `weights`.

    Item k = 1, 2, ... holds k! times the error in the coefficient of each word of length k.
    """
    xp: ModuleType = jnp if is_traced(weights) else np
    count = len(kinds)
    factors: list[Numeric] = []  # By degree: the part of each factor.
    before: list[Numeric] = []  # By degree: the product of all factors before each one.
    for k in itertools.count(1):
        _require_room(alphabet, count, k)
        unit = alphabet.factor(k, np.asarray(kinds, dtype=int)).astype(weights.dtype)
        factors.append(weights[:, None] ** k * unit)
        added = factors[-1]  # What each factor adds to the degree-k part of the product.
        for left, right in zip(before, factors[-2::-1], strict=True):
            added = added + (left[:, :, None] * right[:, None, :]).reshape(count, -1)
        total = xp.cumsum(added, axis=0)
        before.append(xp.concatenate([xp.zeros_like(total[:1]), total[:-1]]))
        yield (total[-1] - alphabet.exact(k).astype(weights.dtype)) * float(math.factorial(k))


def residuals_at(
    alphabet: Alphabet, kinds: Sequence[int], weights: Numeric, length: int
) -> Numeric:
    """The item of `residuals` for the words of `length`."""
    _require_room(alphabet, len(kinds), length)
    return next(itertools.islice(residuals(alphabet, kinds, weights), length - 1, None))


def residuals_of_sum(
    n_operators: int, flows: Sequence[Flows], weights: Numeric, length: int
) -> Numeric:
    """The residuals of the words of `length`, for a weighted sum of lists of flows."""
    alphabet = operator_alphabet(n_operators)
    by_term = [residuals_at(alphabet, term.sequence, term.coefficients, length) for term in flows]
    weights, *by_term = in_common_dtype([weights, *by_term])
    return sum(w * x for w, x in zip(weights, by_term, strict=True)) + (weights.sum() - 1)


def fits(alphabet: Alphabet, count: int, length: int) -> bool:
    """Whether the words of `length`, for each of `count` factors, are few enough to check."""
    return count * alphabet.letters**length <= _MOST_ENTRIES


def _require_room(alphabet: Alphabet, count: int, length: int) -> None:
    if not fits(alphabet, count, length):
        letters = alphabet.letters
        raise ValueError(
            f"The {letters}^{length} words of length {length}, for each of {count} factors, are "
            f"too many to check (the limit is {_MOST_ENTRIES:,} in all). Use fewer operators or a "
            "lower order. The order of a composition of Lie-Trotter or Strang steps is "
            "certified for any number of operators."
        )
