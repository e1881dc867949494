"""Optimal control over 100,000 steps: a pulse that lifts a trapped particle by two levels."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize

import jaxsplit as js

jax.config.update("jax_enable_x64", True)

END = 100.0
X, K = np.linspace(-6, 6, 32, endpoint=False), 2 * np.pi * np.fft.fftfreq(32, 12 / 32)
TRAP = X**2 / 2 + 0.2 * X**4
HAMILTONIAN = np.fft.ifft(K[:, None] ** 2 / 2 * np.fft.fft(np.eye(32), axis=0), axis=0) + np.diag(
    TRAP
)
ENERGIES, LEVELS = (x[..., :4] for x in np.linalg.eigh(HAMILTONIAN))


def pulse(t: jax.Array, weights: jax.Array) -> jax.Array:
    """Waves at the frequencies of the first two transitions, each under three smooth envelopes."""
    phases = np.diff(ENERGIES[:3]) * t
    waves = jnp.concatenate([jnp.cos(phases), jnp.sin(phases)])
    envelopes = jnp.sin(jnp.arange(1, 4) * jnp.pi * t / END)
    return 0.05 * waves @ weights.reshape(4, 3) @ envelopes


def potential(t: jax.Array, weights: jax.Array) -> jax.Array:
    return -1j * (pulse(t, weights) * X + TRAP)


def populations(t: jax.Array, u: jax.Array, weights: jax.Array) -> jax.Array:
    return abs(LEVELS.conj().T @ u) ** 2


def main(steps: int = 100_000, iterations: int = 12) -> tuple[jax.Array, js.Solution]:
    operators = [js.Fourier(-0.5j * K**2), js.Diagonal(potential)]
    problem = js.Problem(operators, (0.0, END), LEVELS[:, 0])

    def miss(weights: jax.Array) -> jax.Array:
        sol = problem.solve(args=weights, steps=steps, checkpoint="reversible")
        return 1 - populations(sol.t, sol.y, weights)[2]

    guess, options = np.array([1.0, 0, 0] * 2 + [0] * 6), {"maxfun": iterations}
    best = minimize(
        jax.jit(jax.value_and_grad(miss)), guess, jac=True, method="L-BFGS-B", options=options
    )
    weights, times = jnp.array(best.x), jnp.linspace(0, END, 1001)
    sol = problem.solve(args=weights, steps=steps, save_at=times, save_fn=populations)

    figure, (above, below) = pyplot.subplots(2, figsize=(9, 4), sharex=True, layout="constrained")
    above.plot(times, jax.vmap(pulse, (0, None))(times, weights))
    above.set(ylabel="field", title=f"{1 - best.fun:.3%} of the particle ends in level 2")
    below.plot(times, sol.ys, label=[f"level {k}" for k in range(4)])
    below.set(xlabel="t", ylabel="population")
    below.legend()
    figure.savefig("control.png")
    return weights, sol


if __name__ == "__main__":
    main()
