"""Niederer's benchmark: when a wave of excitation reaches each node of a slab of heart muscle."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import jaxsplit as js

jax.config.update("jax_enable_x64", True)
STEPS_PER_MS, SAVES_PER_MS = 16, 4


def activation_times(times: jax.Array, potentials: jax.Array) -> jax.Array:
    """When each node's potential first rises through 0 mV, or NaN if it never does."""
    active = potentials > 0
    after = jnp.argmax(active, axis=0)
    low, high = (jnp.take_along_axis(potentials, k[None], axis=0)[0] for k in (after - 1, after))
    crossing = times[after] - (times[1] - times[0]) * high / (high - low)
    return jnp.where(active.any(axis=0), crossing, jnp.nan)


def main(end: int = 130) -> jax.Array:
    sol = js.problems.niederer().solve(
        t_span=(0, end),
        steps=STEPS_PER_MS * end,
        jumps=[2.0],  # The stimulus ends there.
        save_at=jnp.linspace(0, end, SAVES_PER_MS * end + 1),
        save_fn=lambda t, y, args: y["V"],
    )
    activation = activation_times(jnp.asarray(sol.ts), sol.ys)

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 2.3), layout="constrained")
    face = {"origin": "lower", "extent": (0, 2, 0, 0.7), "interpolation": "bilinear"}
    shown = len(sol.ys) // 4
    image = left.imshow(sol.ys[shown, :, :, 0].T, cmap="inferno", **face)
    figure.colorbar(image, label="mV", shrink=0.7)
    left.set(
        title=f"Potential at t = {shown / SAVES_PER_MS:g} ms", xlabel="x (cm)", ylabel="y (cm)"
    )
    figure.colorbar(right.imshow(activation[:, :, 0].T, **face), label="ms", shrink=0.7)
    right.set(title="Time of activation", xlabel="x (cm)")
    figure.savefig("slab.png")
    return activation


if __name__ == "__main__":
    main()
