"""Refuse a reversible gradient, by name, of a solve whose steps cannot be undone."""

from ..operators.context import Context
from .call import Call
from .schemes.scheme import Scheme
from .schemes.terms import labelled


def require_reversible(call: Call, scheme: Scheme, context: Context, is_stepper: bool) -> None:
    causes = {
        "the steps of a stepper. Use solve": is_stepper,
        "adaptive steps. Give steps or dt": call.control == "rtol",
        "after_step": call.after_step is not None,
        "events": call.events is not None,
        "the stop of stop_when": call.stop_when is not None,
        "the clipping of nonnegative=True": call.nonnegative,
        "noise": context.findings.noisy,
    }
    labels = [inner.label for _, inner in labelled(call.operators, context)]
    cause = next(filter(causes.get, causes), "") or scheme.why_irreversible(context.y, labels)
    if cause:
        raise ValueError(
            f"checkpoint='reversible' cannot undo {cause}. Without that keyword, reverse mode "
            "stores checkpoints, which serve any solve."
        )
