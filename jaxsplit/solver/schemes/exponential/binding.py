"""Bind an exponential method and its operators to one solve."""

import dataclasses
from collections.abc import Callable, Sequence

import jax

from ....methods.exponential import ExponentialMethod
from ....operators.context import Context
from ....operators.linear.implicit import warn_if_order_is_lost
from ....operators.protocol import Operator
from ..in_basis import InBasis
from ..scheme import Integrator, Scheme
from ..terms import bind_fields
from .adams import Adams
from .runge_kutta import Etdrk4, Lawson4
from .semilinear import Semilinear

# For each family: its scheme, from the equation and the order.
_SCHEMES: dict[str, Callable[[Semilinear, int], Scheme]] = {
    "etdrk": lambda equation, order: Etdrk4(equation),
    "lawson": lambda equation, order: Lawson4(equation),
    "adams": lambda equation, order: Adams(equation, count=order - 1),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ExponentialIntegrator(Integrator):
    method: ExponentialMethod

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def roundings(self) -> int:
        return 4  # At most once for each application of the exponential.

    @property
    def merit(self) -> tuple[bool, int]:
        return True, self.method.order  # Every step goes forward.

    @property
    def why_not_adaptive(self) -> str:
        return (self.method.family == "adams") * (
            f"{self.name!r} keeps a history of equal steps, so it cannot take rtol. Give steps or "
            "dt, or use 'etdrk4', which takes rtol."
        )

    @property
    def blow_up_hint(self) -> str:
        return (
            f"The method {self.name!r} takes only the first linear operator exactly, with any "
            "others of its kind on the same axes. List the stiffest first, or take shorter steps."
        ) + " 'etdrk4' is stable for longer ones." * (self.method.family == "adams")

    def bind(self, operators: Sequence[Operator], context: Context) -> Scheme:
        bound = bind_fields(operators, context)
        if (equation := Semilinear.of(bound, context.y, context.tune_for)) is None:
            raise ValueError(
                f"{self.name!r} needs a linear operator that does not depend on time, and there "
                "is none. Give the stiff linear term as js.Fourier, js.Diagonal, js.Linear or "
                "js.Affine, by itself or inside js.Part. Any other wrapper hides it. Or use a "
                "splitting, such as 'strang'."
            )
        order = self.method.order
        warn_if_order_is_lost(
            context.replace(label="the linear part", order=order), equation.linear
        )
        return InBasis(_SCHEMES[self.method.family](equation, order), equation.basis, bound)
