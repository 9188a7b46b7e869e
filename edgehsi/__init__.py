"""A streaming processor for imaging spectrometers.

The names in `__all__` are the Python interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgehsi.api.estimator import RecipeClassifier
    from edgehsi.api.train import train
    from edgehsi.core.errors import EdgehsiError, InputError
    from edgehsi.core.line import Flag, LineResult
    from edgehsi.engine.engine import Engine
    from edgehsi.formats.opening import open_cube
    from edgehsi.model.model import Model, load_model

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
    "RecipeClassifier": "api.estimator",
    "load_model": "model.model",
    "open_cube": "formats.opening",
    "train": "api.train",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("edgehsi")
    if name not in _HOMES:
        raise AttributeError(f"module 'edgehsi' has no attribute {name!r}")
    return getattr(import_module(f"edgehsi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
