"""Checks of arguments that several packages share."""

import difflib
import importlib
import inspect
import math
import numbers
from collections.abc import Iterable
from types import ModuleType

from ._jax.types import Numeric, Shape

MOST_STEPS = 2**31 - 2  # A loop counts in 32 bits.


def whole_number(name: str, value: Numeric, least: int = 1, most: float = math.inf) -> int:
    """The argument `value`, called `name`, as an int from `least` to `most`. Whole floats pass."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be one whole number, got {value!r}.")
    if not (float(number).is_integer() and least <= float(number)):
        raise ValueError(f"{name} must be a whole number of at least {least}, got {number!r}.")
    if float(number) > most:
        raise ValueError(f"{name} can be at most {most}, got {number!r}.")
    return int(float(number))


def known_name(kind: str, name: str, names: Iterable[str]) -> str:
    """The entry of `names` that `name` spells, in any letter case and with `_` or `-`.

    An unknown name raises a ValueError that calls it a `kind` and suggests near ones.
    """
    spellings = {entry.lower().replace("_", "-"): entry for entry in names}
    key = name.strip().lower().replace("_", "-")
    if key in spellings:
        return spellings[key]
    near = [repr(spellings[match]) for match in difflib.get_close_matches(key, spellings)]
    listing = ", ".join(spellings.values())
    hint = f"Did you mean {' or '.join(near)}?" if near else f"Choose from: {listing}."
    raise ValueError(f"Unknown {kind} {name!r}. {hint}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import the optional dependency `module`, or say which `extra` of jaxsplit holds it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {error.name}, which jaxsplit's '{extra}' extra holds: "
            f"run `pip install {str(error.name).split('.')[0]}`."
        ) from error


def require_signature(label: str, function: object, parameters: str) -> None:
    """Refuse a `function` that cannot be called with these comma-separated parameters."""
    if not callable(function):
        raise TypeError(f"{label} must be a function of ({parameters}), got {function!r}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have no signature to check.
        return
    try:
        signature.bind(*parameters.split(","))
    except TypeError:
        raise TypeError(
            f"{label} takes ({', '.join(signature.parameters)}), but it is called with "
            f"({parameters}). Give it all of those parameters, even unused ones."
        ) from None


def broadcasts(shape: Shape, to: Shape) -> bool:
    """Whether an array of `shape` broadcasts to the shape `to` without enlarging it."""
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in pairs)
