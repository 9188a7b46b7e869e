"""The steps that a recipe can name, one in each file, which is named after the step.

A step fits itself, defines its result in float64 NumPy (the reference implementation), and lowers itself to the
primitives that the engine runs. To add one, add a module here that defines a dataclass deriving from `Transform` or
`Classifier`. The other modules hold what steps share:

    base            the kinds of step, and what each must provide
    primitives      what steps lower themselves to
    folding         folds for cross-validation
    sampling        limits on the number of training pixels
    clustering, compression, discriminant, nearest_centre, projection, ratio_mask, tree_classifier,
    whitened_distance, windows
                    bases and algorithms for one family of steps
"""

import pkgutil
from functools import cache
from importlib import import_module

from edgehsi.steps.base import STEP_TYPES, Step


@cache
def step_types() -> dict[str, type[Step]]:
    """Import every module of this package, and return the step classes by recipe name, in alphabetical order."""
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return dict(sorted(STEP_TYPES.items()))
