"""The numba kernels. Each works on one tile: a few neighbouring pixels, with one row for each feature.

Start with `tile`, which explains how a kernel is called and how to add one. `walk` is the loop that calls them.
`simd`, `memory`, `elementary` and `common` hold the operations that they are written in.
"""

import pkgutil
from importlib import import_module


def load_all_kernels() -> None:
    """Compile every kernel, or take it from the cache."""
    from edgehsi.engine.kernels.packing import compiled_finish_packed
    from edgehsi.engine.kernels.tile import KERNELS, address_of
    from edgehsi.engine.kernels.walk import compiled_walk

    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    for kernel in KERNELS:
        address_of(kernel)
    compiled_walk()
    compiled_finish_packed()
