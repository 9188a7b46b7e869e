"""A streaming processor for imaging spectrometers.

The names in `__all__` are the Python interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgehsi.core.errors import EdgehsiError, InputError
    from edgehsi.core.line import Flag, LineResult
    from edgehsi.engine.engine import Engine
    from edgehsi.estimator import RecipeClassifier
    from edgehsi.formats.opening import open_cube
    from edgehsi.model.model import Model
    from edgehsi.model.storage import load_model
    from edgehsi.training import train

__all__ = [
    "EdgehsiError",
    "Engine",
    "Flag",
    "InputError",
    "LineResult",
    "Model",
    "RecipeClassifier",
    "load_model",
    "open_cube",
    "train",
]

# Imported on first use, so that `edgehsi --help` does not wait for NumPy and numba.
_HOMES = {
    "EdgehsiError": "core.errors",
    "Engine": "engine.engine",
    "Flag": "core.line",
    "InputError": "core.errors",
    "LineResult": "core.line",
    "Model": "model.model",
    "RecipeClassifier": "estimator",
    "load_model": "model.storage",
    "open_cube": "formats.opening",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("edgehsi")
    if name not in _HOMES:
        raise AttributeError(f"module 'edgehsi' has no attribute {name!r}")
    return getattr(import_module(f"edgehsi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
