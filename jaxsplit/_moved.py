"""Earlier homes of classes, at which the pickles of a release look for them."""

import sys

from .numerics import tableau
from .solver import plan
from .solver.step.splitting import StaticMethod

sys.modules[f"{__package__}.operators.tableau"] = tableau
vars(plan)["_Held"] = StaticMethod
