"""The observed order, fitted on the asymptotic range only."""

import numpy as np

_MARGIN = 10  # An error has to be this far above a floor to count.
_AGREEMENT = 0.15  # Neighbouring slopes within this of the finest one are asymptotic.
_MOST_AMPLIFIED = 100  # A problem may well amplify rounding errors by this much.
_FLAT = 0.3  # Below this slope, the error has stopped falling.


def fit_order(
    h: np.ndarray, errors: np.ndarray, size: float, rounding: np.ndarray, reference_error: float
) -> tuple[float, list[str]]:
    """Fit p in error = C h^p by least squares on the logarithms, over the runs that are asymptotic.

    `size` is the norm of the solution, and `rounding` the error that rounding alone would leave in
    each run. Returns p, or NaN if fewer than two runs are left, and for each run the reason that it
    is left out, or "".
    """
    notes = np.full(len(h), "", dtype=object)
    notes[errors <= _MARGIN * reference_error] = "reference error"
    notes[errors <= rounding] = "rounding"
    notes[~(errors <= 1e3 * size)] = "diverged"

    def used() -> np.ndarray:
        """The indices of the remaining runs, from coarse to fine, one for each step size."""
        runs = np.flatnonzero(notes == "")
        return runs[np.unique(-h[runs], return_index=True)[1]]

    def slopes() -> np.ndarray:
        return np.diff(np.log(errors[used()])) / np.diff(np.log(h[used()]))

    runs = used()
    noisy = runs[_first_noisy(errors[runs], slopes(), _MOST_AMPLIFIED * rounding[runs]) :]
    if len(noisy):  # The problem amplifies rounding. These runs show by how much, for all runs.
        amplified = np.sqrt(np.mean((errors[noisy] / rounding[noisy]) ** 2))
        is_noise = (h <= h[noisy[0]]) | (errors <= 2 * amplified * rounding)
        notes[(notes == "") & is_noise] = "rounding"
    # A floor that was not foreseen, such as the error of a given reference, ends a steep fall.
    if len(slopes()) > 1 and slopes()[-1] < _FLAT and slopes().max() > 2 * _FLAT:
        notes[(notes == "") & (errors < _MARGIN * errors[used()[-1]])] = "stalled"
    if len(used()) < 2:
        return np.nan, notes.tolist()
    agreement = np.full(len(slopes()), _AGREEMENT)
    if len(noisy):  # Next to the noise, one slope is too uncertain to stand alone.
        agreement[-2:] = 1
    if len(outliers := np.flatnonzero(abs(slopes() - slopes()[-1]) > agreement)):
        notes[(notes == "") & (h >= h[used()[outliers[-1]]])] = "pre-asymptotic"
    return float(np.polyfit(np.log(h[used()]), np.log(errors[used()]), 1)[0]), notes.tolist()


def _first_noisy(errors: np.ndarray, slopes: np.ndarray, ceilings: np.ndarray) -> int:
    """The first run from which on all `errors` are rounding noise, or else their number.

    The runs go from coarse to fine. Noise begins where the fall slows down, stays below the
    `ceilings`, and has no steady slope of its own, as a true loss of order would.
    """
    for k in range(1, len(errors)):
        slows = slopes[k - 1] < max(_FLAT, slopes[: k - 1].max(initial=0) / 2)
        is_steady = k < len(slopes) and slopes[-1] > _FLAT and np.ptp(slopes[-2:]) < 2 * _AGREEMENT
        if slows and not is_steady and (errors[k:] < ceilings[k:]).all():
            return k
    return len(errors)
