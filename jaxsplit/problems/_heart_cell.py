"""The human epicardial cell of ten Tusscher and Panfilov (2006), with their names for its parts.

Times are in ms, potentials in mV, concentrations in mM and currents in pA/pF.
"""

import jax
import jax.numpy as jnp

from ._types import Args, DictState

# The values at the start of Niederer's benchmark.
# fmt: off
AT_REST = {
    "V": -85.23, "m": 0.00172, "h": 0.7444, "j": 0.7045, "xr1": 0.00621, "xr2": 0.4712,
    "xs": 0.0095, "r": 2.42e-8, "s": 0.999998, "d": 3.373e-5, "f": 0.7888, "f2": 0.9755,
    "fCass": 0.9953, "R": 0.9073, "Ca_i": 0.000126, "Ca_SR": 3.64, "Ca_ss": 0.00036,
    "Na_i": 8.604, "K_i": 136.89,
}
# fmt: on
CONDUCTANCES = {"g_Na": 14.838, "g_CaL": 3.98e-5, "g_Kr": 0.153, "g_Ks": 0.392, "g_K1": 5.405}

_FARADAY, _CAPACITANCE = 96485.3415, 0.185
_THERMAL = 8314.472 * 310 / _FARADAY  # RT / F.
_K_OUT, _NA_OUT, _CA_OUT = 5.4, 140.0, 2.0
_CYTOPLASM, _RETICULUM, _SUBSPACE = 0.016404, 0.001094, 0.00005468  # Volumes.

Gate = tuple[jax.Array, jax.Array]  # The steady value, and the time constant.


def heart_cell(t: jax.Array, y: DictState, args: Args) -> DictState:
    """The rates of change in one cell, with `args["stimulus"]` on until `args["duration"]`."""
    gates = _sodium_gates(y["V"]) | _potassium_gates(y["V"]) | _calcium_gates(y["V"], y["Ca_ss"])
    slopes = {name: (steady - y[name]) / tau for name, (steady, tau) in gates.items()}
    pump, exchange, l_type = _sodium_pump(y), _exchanger(y), _l_type_current(y, args)
    stimulus = jnp.where(t < args["duration"], args["stimulus"], 0)
    sodium = _sodium_channels(y, args) + 3 * pump + 3 * exchange
    potassium = _potassium_channels(y, args) - 2 * pump + stimulus
    calcium = _calcium_leak_and_pump(y) - 2 * exchange
    per_current = _CAPACITANCE / (_CYTOPLASM * _FARADAY)
    return {
        "V": -(sodium + potassium + calcium + l_type),
        "Na_i": -per_current * sodium,
        "K_i": -per_current * potassium,
        **slopes,
        **_calcium_stores(y, per_current * calcium / 2, per_current * l_type / 2),
    }


def _sigmoid(x: jax.Array) -> jax.Array:
    return 1 / (1 + jnp.exp(-x))


def _sodium_gates(v: jax.Array) -> dict[str, Gate]:
    tau_m = _sigmoid((v + 60) / 5) * 0.1 * (_sigmoid(-(v + 35) / 5) + _sigmoid((50 - v) / 200))
    h_rate = jnp.where(
        v < -40,
        0.057 * jnp.exp(-(v + 80) / 6.8) + 2.7 * jnp.exp(0.079 * v) + 3.1e5 * jnp.exp(0.3485 * v),
        0.77 / 0.13 * _sigmoid((v + 10.66) / 11.1),
    )
    j_opening = (-25428 * jnp.exp(0.2444 * v) - 6.948e-6 * jnp.exp(-0.04391 * v)) * (v + 37.78)
    j_rate = jnp.where(
        v < -40,
        j_opening * _sigmoid(-0.311 * (v + 79.23))
        + 0.02424 * jnp.exp(-0.01052 * v) * _sigmoid(0.1378 * (v + 40.14)),
        0.6 * jnp.exp(0.057 * v) * _sigmoid(0.1 * (v + 32)),
    )
    available = _sigmoid(-(v + 71.55) / 7.43) ** 2
    return {
        "m": (_sigmoid((v + 56.86) / 9.03) ** 2, tau_m),
        "h": (available, 1 / h_rate),
        "j": (available, 1 / j_rate),
    }


def _potassium_gates(v: jax.Array) -> dict[str, Gate]:
    tau_xr1 = 450 * _sigmoid((v + 45) / 10) * 6 * _sigmoid(-(v + 30) / 11.5)
    tau_xr2 = 3 * _sigmoid((v + 60) / 20) * 1.12 * _sigmoid((60 - v) / 20)
    tau_xs = 1400 * jnp.sqrt(_sigmoid((v - 5) / 6)) * _sigmoid((35 - v) / 15) + 80
    tau_s = 85 * jnp.exp(-((v + 45) ** 2) / 320) + 5 * _sigmoid((20 - v) / 5) + 3
    return {
        "xr1": (_sigmoid((v + 26) / 7), tau_xr1),
        "xr2": (_sigmoid(-(v + 88) / 24), tau_xr2),
        "xs": (_sigmoid((v + 5) / 14), tau_xs),
        "r": (_sigmoid((v - 20) / 6), 9.5 * jnp.exp(-((v + 40) ** 2) / 1800) + 0.8),
        "s": (_sigmoid(-(v + 20) / 5), tau_s),
    }


def _calcium_gates(v: jax.Array, subspace: jax.Array) -> dict[str, Gate]:
    tau_d = (1.4 * _sigmoid((v + 35) / 13) + 0.25) * 1.4 * _sigmoid(-(v + 5) / 5)
    bump, below = -((v + 27) ** 2), _sigmoid(-(v + 30) / 10)
    tau_f = 1102.5 * jnp.exp(bump / 225) + 200 * _sigmoid((v - 13) / 10) + 180 * below + 20
    tau_f2 = 562 * jnp.exp(bump / 240) + 31 * _sigmoid((v - 25) / 10) + 80 * below
    unblocked = 1 / (1 + (subspace / 0.05) ** 2)
    return {
        "d": (_sigmoid((v + 8) / 7.5), tau_d + _sigmoid((v - 50) / 20)),
        "f": (_sigmoid(-(v + 20) / 7), tau_f),
        "f2": (0.67 * _sigmoid(-(v + 35) / 7) + 0.33, tau_f2),
        "fCass": (0.6 * unblocked + 0.4, 80 * unblocked + 2),
    }


def _sodium_channels(y: DictState, args: Args) -> jax.Array:
    """The fast current and the background."""
    drive = y["V"] - _THERMAL * jnp.log(_NA_OUT / y["Na_i"])
    return (args["g_Na"] * y["m"] ** 3 * y["h"] * y["j"] + 0.00029) * drive


def _potassium_channels(y: DictState, args: Args) -> jax.Array:
    """The inward rectifier, and the transient, rapid, plateau and slow currents."""
    v = y["V"]
    drive = v - _THERMAL * jnp.log(_K_OUT / y["K_i"])
    slow_drive = v - _THERMAL * jnp.log((_K_OUT + 0.03 * _NA_OUT) / (y["K_i"] + 0.03 * y["Na_i"]))
    opening = 0.1 * _sigmoid(-0.06 * (drive - 200))
    closing = (3 * jnp.exp(0.0002 * (drive + 100)) + jnp.exp(0.1 * (drive - 10))) * _sigmoid(
        drive / 2
    )
    conductance = (
        args["g_K1"] * opening / (opening + closing)
        + 0.294 * y["r"] * y["s"]
        + args["g_Kr"] * y["xr1"] * y["xr2"]
        + 0.0146 * _sigmoid((v - 25) / 5.98)
    )
    return conductance * drive + args["g_Ks"] * y["xs"] ** 2 * slow_drive


def _l_type_current(y: DictState, args: Args) -> jax.Array:
    z = 2 * (y["V"] - 15) / _THERMAL
    # z / (exp(z) - 1) is 0 / 0 at 15 mV, which every beat passes.
    is_near = abs(z) < 0.02
    far = jnp.where(is_near, 1, z)
    growth = jnp.exp(z)
    ratio = jnp.where(
        is_near, 1 - z / 2 + z**2 / 12 - z**4 / 720, far / jnp.where(is_near, 1, growth - 1)
    )
    flux = 2 * _FARADAY * ratio * (0.25 * y["Ca_ss"] * growth - _CA_OUT)
    return args["g_CaL"] * y["d"] * y["f"] * y["f2"] * y["fCass"] * flux


def _calcium_leak_and_pump(y: DictState) -> jax.Array:
    drive = y["V"] - _THERMAL / 2 * jnp.log(_CA_OUT / y["Ca_i"])
    return 0.000592 * drive + 0.1238 * y["Ca_i"] / (y["Ca_i"] + 0.0005)


def _sodium_pump(y: DictState) -> jax.Array:
    x = y["V"] / _THERMAL
    saturation = _K_OUT / (_K_OUT + 1) * y["Na_i"] / (y["Na_i"] + 40)
    return 2.724 * saturation / (1 + 0.1245 * jnp.exp(-0.1 * x) + 0.0353 * jnp.exp(-x))


def _exchanger(y: DictState) -> jax.Array:
    x = y["V"] / _THERMAL
    outward, inward = jnp.exp(0.35 * x), jnp.exp(-0.65 * x)
    net = outward * y["Na_i"] ** 3 * _CA_OUT - 2.5 * inward * _NA_OUT**3 * y["Ca_i"]
    return 1000 * net / ((87.5**3 + _NA_OUT**3) * (1.38 + _CA_OUT) * (1 + 0.1 * inward))


def _calcium_stores(y: DictState, efflux: jax.Array, l_type_efflux: jax.Array) -> DictState:
    """The rates of the calcium in its three spaces, and of the channel that releases it."""
    free, stored, subspace = y["Ca_i"], y["Ca_SR"], y["Ca_ss"]
    load = 2.5 - 1.5 / (1 + (1.5 / stored) ** 2)
    activation = 0.15 / load * subspace**2
    release = 0.102 * activation * y["R"] / (0.06 + activation) * (stored - subspace)
    uptake = 0.006375 / (1 + (0.00025 / free) ** 2) - 0.00036 * (stored - free)
    transfer = 0.0038 * (subspace - free)
    into_subspace = (release * _RETICULUM - (transfer + l_type_efflux) * _CYTOPLASM) / _SUBSPACE
    return {
        "R": 0.005 * (1 - y["R"]) - 0.045 * load * subspace * y["R"],
        "Ca_i": _unbound(free, 0.2, 0.001) * (transfer - efflux - uptake * _RETICULUM / _CYTOPLASM),
        "Ca_SR": _unbound(stored, 10, 0.3) * (uptake - release),
        "Ca_ss": _unbound(subspace, 0.4, 0.00025) * into_subspace,
    }


def _unbound(calcium: jax.Array, buffer: float, half_saturation: float) -> jax.Array:
    """The share of added calcium that a fast buffer leaves free."""
    return 1 / (1 + buffer * half_saturation / (calcium + half_saturation) ** 2)
