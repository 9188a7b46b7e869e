"""From primitives to stages. Each module here registers how some primitives are lowered."""

import pkgutil
from collections.abc import Sequence
from importlib import import_module

from edgehsi.core.affine import Primitive
from edgehsi.engine.lowering.features import Features, lower
from edgehsi.engine.program import Program, Region

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def compile_primitives(program: Program, chain: Sequence[Primitive]) -> Region:
    """Add the stages for a chain that starts from reflectance. Returns the rows in which it ends."""
    features = Features(program, program.reflectance)
    for primitive in chain:
        lower(primitive, features)
    return features.compute()
