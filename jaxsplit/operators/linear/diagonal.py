"""Linear terms that act on each entry by itself."""

from collections.abc import Hashable

import jax
import numpy as np

from ..._jax.trees import complexify, is_complex, real_dtype, scale, weighted_sum
from ..._jax.types import PyTree
from ..._status import Flowed
from ...numerics.exponentials.phi import decays_little, exp_less_one_where, phis
from ..context import Context
from ..protocol import Operator, Traits
from .coefficient import (
    Coefficient,
    CoefficientLike,
    as_given,
    bind_coefficient,
    require_broadcast,
    takes_time,
)
from .exponential import Exponential, LinearKind
from .generator import Generator, StoredPhis, When


class Diagonal(LinearKind):
    """The term `rate * y`, entry by entry, as for a potential or a decay.

    `rate` broadcasts against each array of the state. It is an array, or a function of `(args)`
    or of `(t, args)`. The flow is the exponential of its integral, which keeps orders up to 8.

    >>> decay = js.Diagonal(lambda t, args: -2 * t * jnp.array([1.0, 2.0]))
    >>> jnp.log(js.solve([decay], (0, 1), jnp.ones(2), steps=1).y).round(12).tolist()
    [-1.0, -2.0]
    """

    rate: CoefficientLike

    def __init__(self, rate: CoefficientLike) -> None:
        self.rate = as_given("rate", rate)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(balance_rank=3)

    @property
    def exact(self) -> bool:
        return not takes_time(self.rate)

    def result_like(self, context: Context) -> PyTree:
        _, rate = bind_coefficient(context, "rate", self.rate)
        require_broadcast(context, "rate", rate.shape)
        return complexify(context.y) if is_complex(rate) else context.y

    def bind_to(self, context: Context) -> Operator:
        rate, like = bind_coefficient(context, "rate", self.rate)
        return Exponential.of(context, _Rates(rate), is_plain=not is_complex(like))


def zero_matrix() -> Generator:
    return _Rates(Coefficient(np.zeros((), np.float32), False))


class _Rates(StoredPhis):
    coefficient: Coefficient
    is_diagonal = True

    @property
    def timed(self) -> bool:
        return self.coefficient.timed

    def family(self, y: PyTree) -> Hashable:
        return "Diagonal"

    def plus(self, other: Generator, dtype: np.dtype) -> Generator | None:
        if not isinstance(other, _Rates):
            return None
        return _Rates(self.coefficient.plus(other.coefficient, dtype))

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return _multiplied([self.coefficient.array(when, args, real_dtype(y))], [y])

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        return phis(self._times(h, when, y, args), count)

    def prepare_change(self, h: jax.Array, y: PyTree, args: PyTree) -> tuple[jax.Array, PyTree]:
        z = self._times(h, When.never(h), y, args)
        keeps = decays_little(z)
        return keeps, [exp_less_one_where(keeps, z)]

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        return _multiplied(prepared, vectors), None

    def factor(self, when: When, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return 1 / (1 - self._times(h, when, y, args))

    def solve(self, when: When, h: jax.Array, b: PyTree, args: PyTree, factors: PyTree) -> Flowed:
        return _multiplied([factors], [b]), None

    def _times(self, h: jax.Array, when: When, y: PyTree, args: PyTree) -> jax.Array:
        rate = self.coefficient.array(when, args, real_dtype(y))
        return scale(h, complexify(rate) if is_complex(h) else rate)


def _multiplied(factors: list[jax.Array], vectors: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: weighted_sum(factors, xs), *vectors)
