"""Keep Ctrl-C from being lost.

Python drops an exception that arises in a finaliser or in a callback of the garbage collector. JAX
installs such a callback, so a Ctrl-C that comes during a collection would be printed and forgotten.
"""

import _thread
import functools
import sys
import threading
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_DELAY = 0.01  # Seconds. An interrupt that came again at once would arise in the same callback.


def interruptible(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`function`, during which a Ctrl-C that Python has dropped comes again."""

    @functools.wraps(function)
    def watched(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if threading.current_thread() is not threading.main_thread():  # Ctrl-C reaches no other.
            return function(*arguments, **keywords)
        usual = sys.unraisablehook
        sys.unraisablehook = functools.partial(_on_dropped, usual)
        try:
            return function(*arguments, **keywords)
        finally:
            sys.unraisablehook = usual

    return watched


def _on_dropped(
    usual: Callable[["sys.UnraisableHookArgs"], object], dropped: "sys.UnraisableHookArgs"
) -> None:
    if dropped.exc_type is KeyboardInterrupt:
        # `threading.Thread` takes locks, which the code that set off the collection may hold.
        _thread.start_new_thread(_interrupt_soon, ())
    else:
        usual(dropped)


def _interrupt_soon() -> None:
    time.sleep(_DELAY)
    _thread.interrupt_main()
