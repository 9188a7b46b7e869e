"""What a recipe can name. A step fits itself, defines its result in float64 NumPy, and lowers itself to primitives.

To add a step, add a module here that defines a dataclass deriving from `Transform` or `Classifier`.
"""

import pkgutil
from functools import cache
from importlib import import_module

from edgehsi.steps.base import STEP_TYPES, Step


@cache
def step_types() -> dict[str, type[Step]]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return dict(sorted(STEP_TYPES.items()))
