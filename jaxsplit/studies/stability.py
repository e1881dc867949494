"""Linear stability on y' = (l1 + ... + lN) y."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..methods.catalogue import as_splitting
from ..methods.method import Method
from ..numerics.runge_kutta.tableau import Tableau, cheapest_name
from ..operators.subsolvers.lookup import as_subsolver
from . import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Subsolver = str | Tableau | None


def amplification(
    method: str | Method,
    z: Sequence[ArrayLike],
    subsolver: _Subsolver | Sequence[_Subsolver] = None,
) -> np.ndarray:
    """The factor by which one step multiplies a complex y, where `z[k]` is the step times lk.

    A flow of operator k over a fraction a of the step contributes R_k(a z[k]), where R_k is the
    stability function of its sub-solver. The factor is the product over the flows, or for a sum of
    methods the weighted sum of such products.

    The entries of `z` broadcast together. `subsolver` is a name, a `Tableau` or "exact", or a
    list with one for each operator. It defaults to the cheapest that keeps the order.

    >>> float(js.amplification("lie", [-0.5, -1.0], ["euler", "heun"]).real)
    0.25
    """
    method = as_splitting(method, len(z))
    subsolvers = subsolver if isinstance(subsolver, list | tuple) else [subsolver] * len(z)
    if len(subsolvers) != len(z):
        raise ValueError(f"There are {len(subsolvers)} sub-solvers for {len(z)} operators.")
    factors = [_stability_function(given or cheapest_name(method.order)) for given in subsolvers]
    total = np.zeros((), complex)
    for (sequence, sizes), weight in zip(*method._terms, strict=True):
        flows = zip(sequence, np.asarray(sizes), strict=True)
        flow_factors = (factors[k](size * np.asarray(z[k])) for k, size in flows)
        total = total + math.prod(flow_factors, start=complex(weight))
    return total


def _stability_function(subsolver: object) -> Callable[[np.ndarray], np.ndarray]:
    if subsolver == "exact":
        return np.exp
    return as_subsolver(subsolver).stability


def plot_stability(
    method: str | Method,
    shares: Sequence[complex] | None = None,
    subsolver: _Subsolver | Sequence[_Subsolver] = None,
    *,
    radius: float = 12.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Shade the z within `radius` for which `amplification` at `shares * z` is at most 1.

    By default the operators (two, for a name) share z equally. Takes and returns Matplotlib axes.
    """
    if shares is None:
        count = method.n_operators if isinstance(method, Method) else 2
        shares = [1 / count] * count
    x, y = np.linspace(-radius, radius / 3, 401), np.linspace(-radius, radius, 601)
    with np.errstate(all="ignore"):
        size = abs(
            amplification(method, [share * (x + 1j * y[:, None]) for share in shares], subsolver)
        )
    capped = np.minimum(np.nan_to_num(size, nan=2), 2)
    ax = plots.axes(ax)
    ax.contourf(x, y, capped, [-1, 1], colors=plots.COLOURS[0], alpha=0.35)
    ax.contour(x, y, capped, [1], colors=plots.COLOURS[0])
    name = plots.literal(as_splitting(method, len(shares)).name)
    ax.set(xlabel="Re z", ylabel="Im z", title=f"Stable region of {name}", aspect="equal")
    ax.grid(alpha=0.25)
    return ax
