"""Lowering: turning the primitives of a model's steps into kernel calls.

Each module here registers with `features.lower` how some primitives are lowered, and importing the package imports
them all. The docstring of each kernel says what layout and weights it needs.
"""

import pkgutil
from collections.abc import Sequence
from importlib import import_module

from edgehsi.core.affine import Primitive
from edgehsi.engine.lowering.features import Features, lower
from edgehsi.engine.lowering.packing import add_packing
from edgehsi.engine.program import Program, Region

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def compile_primitives(program: Program, chain: Sequence[Primitive]) -> Region:
    """Add the kernel calls for a chain that starts from reflectance, and return the rows in which it ends."""
    features = Features(program, program.reflectance)
    for primitive in chain:
        lower(primitive, features)
        features.end_primitive()
    output = features.compute()
    add_packing(program, features.checkpoints)
    return output
