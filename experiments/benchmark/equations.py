"""The equations of the races, written again without jaxsplit for NumPy and JAX alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Equation(NamedTuple):
    field: Callable[[Any, Any], Any]  # Of (xp, y).
    # For spectral solvers: the linear part on the real FFT's modes, and the rest.
    symbol: np.ndarray | None = None
    reaction: Callable[[Any, Any], Any] | None = None
    axes: tuple[int, ...] = ()


def fisher_kpp(n: int) -> Equation:
    def field(xp: Any, u: Any) -> Any:
        padded = xp.concatenate([u[-1:], u, u[:1]])
        return 0.01 * n**2 * ((padded[2:] - u) - (u - padded[:-2])) + u * (1 - u)

    symbol = 1 - 0.01 * (2 * n * np.sin(np.pi * np.fft.rfftfreq(n))) ** 2
    return Equation(field, symbol, lambda xp, u: -u * u, (-1,))


def gray_scott(n: int) -> Equation:
    squares = (2 * np.pi * n) ** 2 * (np.fft.fftfreq(n)[:, None] ** 2 + np.fft.rfftfreq(n) ** 2)
    symbol = np.stack([-2e-5 * squares - 0.04, -1e-5 * squares - 0.1])

    def reaction(xp: Any, y: Any) -> Any:
        rate = y[0] * y[1] * y[1]
        return xp.stack([0.04 - rate, rate])

    def field(xp: Any, y: Any) -> Any:
        return xp.fft.irfft2(symbol * xp.fft.rfft2(y)) + reaction(xp, y)

    return Equation(field, symbol, reaction, (-2, -1))


def adr(n: int) -> Equation:
    def field(xp: Any, u: Any) -> Any:
        padded = xp.pad(u, 1, mode="reflect")
        ahead, behind = padded[2:, 1:-1] + padded[1:-1, 2:], padded[:-2, 1:-1] + padded[1:-1, :-2]
        linear = 5 * (n - 1) * (ahead - behind) + 0.01 * (n - 1) ** 2 * (ahead + behind - 4 * u)
        return linear + 100 * u * (u - 0.5) * (1 - u)

    return Equation(field)
