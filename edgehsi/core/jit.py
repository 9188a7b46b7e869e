"""Compiling with numba, through a cache on disk that can never stop a run."""

import hashlib
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numba

log = logging.getLogger(__name__)

_OPTIONS = {"error_model": "numpy"}  # division by zero gives infinity or NaN, which the kernels then flag
_lock = threading.RLock()  # `_compile` changes numba's cache folder, which the whole process shares


def compile_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function at once, for this signature alone, to be called from Python. It runs without the GIL."""
    return _compile(function, lambda cached: numba.njit(signature, nogil=True, cache=cached, **_OPTIONS))


def compile_short_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that takes a few microseconds, to be called from Python for every line.

    It keeps the GIL, because getting that back from a busy thread takes far longer than it runs. It also skips numba's
    check of the arguments' types, so the caller must pass exactly those of the signature.
    """
    compiled = _compile(function, lambda cached: numba.njit(signature, cache=cached, **_OPTIONS))
    return compiled.get_overload(signature)


def compile_callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function at once, to be called from other compiled code through the result's `.address`."""
    return _compile(function, lambda cached: numba.cfunc(signature, cache=cached, **_OPTIONS))


def start_without_blas() -> None:
    """Keep numba from importing SciPy's BLAS, which no kernel uses and which takes a fifth of the start-up time.

    numba looks for BLAS when it first imports its array functions, so call this before anything is compiled.
    """
    blas = "scipy.linalg.cython_blas"
    if blas not in sys.modules:
        sys.modules[blas] = None  # type: ignore[assignment]
        try:
            import_module("numba.np.arraymath")
        finally:
            del sys.modules[blas]


@cache
def cache_root() -> Path | None:
    """Return the first cache folder that can be written. If there is none, warn once and return None."""
    candidates = _cache_candidates()
    for folder in candidates:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    log.warning(
        "No kernel cache can be written (tried %s), so every start compiles for a few seconds. "
        "Set EDGEHSI_CACHE_DIR to a writable folder.",
        ", ".join(map(str, candidates)),
    )
    return None


def _cache_candidates() -> list[Path]:
    """List the folders to try, best first. One that the user has chosen has no fallback."""
    if chosen := os.environ.get("EDGEHSI_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    beside_code = Path(__file__).parent / "__pycache__"
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return [Path(base) / "edgehsi", beside_code]
    try:
        return [Path.home() / ".cache" / "edgehsi", beside_code]
    except RuntimeError:
        return [beside_code]


@cache
def _digest(package_folder: Path) -> str:
    """Hash all the sources in a folder, to name its cache.

    numba notices changes only in a function's own file, while kernels inline code from their neighbours.
    """
    sources = b"".join(path.read_bytes() for path in sorted(package_folder.glob("*.py")))
    return hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]


def _compile(function: Callable[..., Any], decorator: Callable[[bool], Any]) -> Any:
    """Compile through the cache, or without it if it is unusable.

    `decorator(cached)` gives the numba decorator, with caching on or off.
    """
    with _lock:
        root = cache_root()
        if root is None:
            return decorator(False)(function)
        folder = root / f"kernels-{_digest(Path(function.__code__.co_filename).parent)}" / function.__name__
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            return decorator(True)(function)
        except Exception as error:  # a damaged cache fails in many ways; a fault of ours fails again below
            compiled = decorator(False)(function)
            log.warning("The kernel cache in %s was unusable (%s), and will be rebuilt.", folder, error)
            shutil.rmtree(folder, ignore_errors=True)
            return compiled
        finally:
            numba.config.CACHE_DIR = previous
