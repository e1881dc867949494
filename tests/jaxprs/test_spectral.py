"""Cancelling FFTs changes no value and no derivative, and leaves only the FFTs that are needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.fft import fft, fft2, ifft, ifft2, irfft, irfft2, rfft, rfft2

from jaxsplit._jax.unstable.jaxprs import equations
from jaxsplit.jaxprs.spectral import with_transforms_cancelled
from tests.support import gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]


def rough(like):
    """A symbol with no symmetry, so that an inverse real FFT drops some of what it makes."""
    return np.random.default_rng(1).normal(size=(*like.shape, 2)) @ np.array([1, 1j])


def filtered(u, forward=rfft2, inverse=None):
    modes = forward(u)
    return (inverse or (lambda x: irfft2(x, u.shape[-2:])))(rough(modes) * modes)


def by_lines(u, axis):
    return filtered(u, lambda x: rfft(x, axis=axis), lambda x: irfft(x, u.shape[axis], axis))


doubled_slope = jax.custom_jvp(lambda u: u)
doubled_slope.defjvp(lambda xs, ts: (xs[0], 2 * ts[0]))
# A term of a real state of shape (2, n, n), and the FFTs that it needs from modes to modes.
TERMS = {
    "linear": (filtered, 0),
    "twice": (lambda u: filtered(filtered(u)), 0),
    "ends with an inverse": (lambda u: filtered(u * u), 2),
    "begins with a transform": (lambda u: filtered(u) ** 2, 2),
    "sum": (lambda u: u * u - 3 * filtered(u) / 7 + 1, 2),
    "negated, under jit": (jax.jit(lambda u: -sum([filtered(u * u), filtered(u)])), 2),
    "real part": (lambda u: filtered(u * u, fft2, ifft2).real, 2),
    "real parts": (lambda u: (2j * filtered(u, fft2, ifft2) + u).real, 0),
    "norm": (lambda u: irfft2(rfft2(u, norm="ortho") * 1j, u.shape[1:], norm="forward"), 0),
    "stacked": (lambda u: jnp.stack([filtered(u[1]), -filtered(u[0])]), 0),
    "unpacked": (lambda u: jnp.array([filtered(x) for x in u]), 0),
    "joined": (lambda u: jnp.concatenate([filtered(u[1:]), jnp.zeros_like(u[:1])]), 0),
    "for each field": (lambda u: np.array([2.0, 3.0])[:, None, None] * filtered(u), 0),
    "repeated": (lambda u: jnp.broadcast_to(filtered(u[0]), u.shape), 0),
    "single precision": (lambda u: filtered(u).astype(np.float32).astype(float), 0),
    # Each of these has to stay as it is.
    "varying factor": (lambda u: rough(u).real * filtered(u), 2),
    "quotient": (lambda u: 1 / (99 + filtered(u)), 2),
    "transposed": (lambda u: filtered(u).swapaxes(1, 2), 2),
    "shifted": (lambda u: jnp.roll(filtered(u), 1, -1), 2),
    "one line": (lambda u: jnp.broadcast_to(filtered(u)[:, :1], u.shape), 2),
    "imaginary part": (lambda u: filtered(u, fft2, ifft2).imag, 2),
    "rounded": (lambda u: filtered(u).astype(int).astype(float), 2),
    "other axes": (lambda u: by_lines(u, 1), 4),
    "own derivative": (lambda u: doubled_slope(filtered(u)), 2),
}


def check(function, modes, inverse, count, tolerance=1e-12):
    def cancelled(modes):
        return with_transforms_cancelled(lambda: function(modes), for_irfft=[True])

    def with_slope(f):
        return jax.jit(lambda x: jax.jvp(lambda x: inverse(f(x)), (x,), (x * x,)))(modes)

    found, expected = with_slope(cancelled), with_slope(function)
    assert gap(found, expected) <= tolerance * np.abs(np.array(expected)).max()
    names = [x.primitive.name for x in equations(jax.make_jaxpr(cancelled)(modes).jaxpr)]
    assert names.count("fft") == count


@pytest.mark.parametrize("n", [6, pytest.param(5, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", TERMS)
def test_a_real_state(name, n):
    (term, count), modes = TERMS[name], rough(np.ones((2, n, n // 2 + 1)))

    def inverse(modes):
        return irfft2(modes, (n, n))

    check(
        lambda z: rfft2(term(inverse(z))),
        modes,
        inverse,
        count,
        1e-6 if "single" in name else 1e-12,
    )


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("n", [5, 6])
def test_one_axis_of_a_real_state(axis, n):
    def inverse(modes):
        return irfft(modes, n, axis)

    modes = rough(rfft(np.ones((n, n)), axis=axis))
    check(lambda z: rfft(by_lines(by_lines(inverse(z), axis), axis), axis=axis), modes, inverse, 0)


@pytest.mark.parametrize(
    ("term", "count"),
    [
        (lambda u: 2.0 * filtered(abs(u) ** 2 * u, fft, ifft) - 1j * u, 2),
        (lambda u: filtered(u.real, rfft, irfft) + 0j, 0),
        (lambda u: filtered(u, fft, ifft).conj(), 2),
    ],
)
def test_a_complex_state(term, count):
    check(lambda z: fft(term(ifft(z))), rough(np.ones(6)), ifft, count)
