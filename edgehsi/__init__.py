"""A streaming processor for imaging spectrometers.

docs/python.md describes the Python interface. These are public, and are kept in later releases:

- the names in `edgehsi.__all__`, for training a model and classifying with it;
- `edgehsi.plugins`, which holds all that a driver, an ejector or a sink needs;
- the modules `edgehsi.core.source`, `edgehsi.core.line`, `edgehsi.core.bands`, `edgehsi.core.errors`,
  `edgehsi.core.affine`, `edgehsi.steps.base`, `edgehsi.sinks.base` and `edgehsi.sinks.ejector`.

Every other module is private, and may change in any release.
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

# The module that defines each name. It is imported on first use, so that `edgehsi --help` does not wait
# for NumPy and numba.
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
