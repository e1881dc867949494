"""Turing's spots on a disc, by finite elements from scikit-fem.

Schnakenberg's equations, with no flux through the rim, are

    u_t = Lap u + GAMMA (A - u + u^2 v),   v_t = D Lap v + GAMMA (B - u^2 v).
"""

import jax
import numpy as np
import skfem
from matplotlib import pyplot
from skfem.models import poisson

import jaxsplit as js

jax.config.update("jax_enable_x64", True)
A, B, D, GAMMA = 0.1, 0.9, 20.0, 800.0


def reaction(t: jax.Array, y: dict[str, jax.Array], args: None) -> dict[str, jax.Array]:
    made = y["u"] ** 2 * y["v"]
    return {"u": GAMMA * (A - y["u"] + made), "v": GAMMA * (B - made)}


def main(refinements: int = 5, times: tuple[float, ...] = (0.01, 0.02, 0.2)) -> js.Solution:
    mesh = skfem.MeshTri.init_circle(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    mass, stiffness = poisson.mass.assemble(basis), poisson.laplace.assemble(basis)
    # The start is rough, and Radau's method damps its finest modes where Crank-Nicolson would ring.
    diffusion = [
        js.Part(name, js.Linear(-rate * stiffness, mass=mass, subsolver="radau-3"))
        for name, rate in [("u", 1.0), ("v", D)]
    ]
    noise = 0.1 * np.random.default_rng(0).standard_normal(basis.N)
    y0 = {"u": A + B + noise, "v": np.full(basis.N, B / (A + B) ** 2)}
    sol = js.solve([reaction, *diffusion], (0, times[-1]), y0, dt=1e-4, save_at=(0, *times))

    figure, axes = pyplot.subplots(1, len(times), figsize=(9, 2.9), layout="constrained")
    for ax, t, u in zip(axes, times, sol.ys["u"][1:], strict=True):
        image = ax.tripcolor(*mesh.p, mesh.t.T, u, shading="gouraud", vmin=0, vmax=3)
        ax.set(title=f"t = {t}", aspect="equal")
        ax.set_axis_off()
    figure.colorbar(image, ax=axes, label="u", shrink=0.85)
    figure.savefig("spots.png")
    return sol


if __name__ == "__main__":
    main()
