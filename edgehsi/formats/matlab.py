"""MATLAB files: up to version 7 through SciPy, in memory, and version 7.3 through h5py, lazily."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError, import_extra
from edgehsi.core.spectra import Spectra
from edgehsi.formats.arrays import SlicedCube, check_array, cube_axes, read_flat_array
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.text import listing, open_binary
from edgehsi.formats.wavelengths import make_bands

# The last four bytes of the 128-byte header of version 7.3, in either byte order.
_HDF5_VERSION_MARKS = (b"\0\2IM", b"\2\0MI")
_WAVELENGTH_NAME = re.compile(r"wav|lambda|(^|[._])(wl|wvl|wv|nm|bands?|cent(er|re))s?($|[._\d])", re.IGNORECASE)


class _Hdf5Array:
    """An HDF5 dataset with its axes as MATLAB shows them, which is the reverse of how MATLAB writes them."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self._path = path
        self.dataset = dataset
        self.shape = dataset.shape[::-1]
        self.dtype = dataset.dtype

    def __getitem__(self, where: tuple[slice, ...]) -> Array:
        with library_errors(self._path, "MATLAB 7.3"):
            return np.asarray(self.dataset[where[::-1]]).T


class _MatlabCube(SlicedCube):
    """A cube over a MATLAB variable. Closing it closes the HDF5 file, if there is one."""

    def close(self) -> None:
        super().close()
        if isinstance(self._values, _Hdf5Array) and self._values.dataset:
            self._values.dataset.file.close()


class _Variables:
    """The numeric arrays of a file. Fields of structures have dotted names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.classes: dict[str, list[tuple[str, Array]]] = {}
        """Structure arrays whose every element has a name and a matrix of spectra."""
        with open_binary(path) as stream, library_errors(path, "MATLAB"):
            if stream.read(128)[124:] in _HDF5_VERSION_MARKS:
                file = import_extra("h5py", "files", f"Reading {path.name}").File(path, "r")
                self.arrays = dict(self._in_group(file, ""))
            else:
                from scipy.io import loadmat

                stream.seek(0)
                self.arrays = {}
                for name, value in loadmat(stream).items():
                    if not name.startswith("__"):  # SciPy's own entries, such as __header__
                        self.arrays.update(self._in_value(name, value))

    def _in_group(self, group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        """Yield (name, array) for each numeric array in an HDF5 group and the groups within it."""
        for name, item in group.items():
            if name.startswith("#"):
                continue
            if not hasattr(item, "dtype"):
                yield from self._in_group(item, f"{prefix}{name}.")
            elif item.dtype.kind in "uif" and item.ndim > 1 and item.attrs.get("MATLAB_class") != b"char":
                yield prefix + name, _Hdf5Array(self.path, item)

    def _in_value(self, name: str, value: Any) -> Iterator[tuple[str, Any]]:
        """Yield (name, array) for each numeric array in a value from SciPy, and add named spectra to `classes`."""
        if not isinstance(value, np.ndarray) or not value.size:
            return
        if value.dtype.kind in "uif":
            yield name, value
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from self._in_value(f"{name}.{field}", value[field].item())
        elif value.dtype.names:
            kinds = {field: {np.asarray(each).dtype.kind for each in value[field].flat} for field in value.dtype.names}
            texts = [field for field in kinds if kinds[field] == {"U"}]
            numbers = [field for field in kinds if kinds[field] <= set("uif")]
            if len(texts) == len(numbers) == 1:
                self.classes[name] = [("".join(each[texts[0]].flat), each[numbers[0]]) for each in value.flat]

    def load(self, name: str) -> Array:
        """Read a whole variable into memory."""
        array = self.arrays[name]
        return np.asarray(array[(slice(None),) * len(array.shape)])

    def choose(self, wanted: str | None, candidates: list[str], what: str, option: str) -> str:
        """Return the name that the user `wanted`, or else the only candidate.

        Otherwise raises an `InputError` that lists the choices. `what` is the role that the variable is to play, and
        `option` is the flag that chooses it.
        """
        if wanted is None and len(candidates) == 1:
            return candidates[0]
        if wanted is not None and (wanted in self.arrays or wanted in self.classes):
            return wanted

        known = {name: " x ".join(map(str, array.shape)) for name, array in self.arrays.items()}
        known |= dict.fromkeys(self.classes, "named spectra")
        if wanted is not None:
            problem = f"has no numeric variable {wanted!r}"
            candidates = []
        elif candidates:
            problem = f"several variables could be the {what}"
        else:
            problem = f"no variable could be the {what}"
        offered = listing((f"{name} ({known[name]})" for name in candidates or known), most=20) or "none"
        raise InputError(f"{self.path}: {problem}. Choose with {option} from: {offered}.")

    def wavelengths(self, sizes: tuple[int, ...], options: ReadOptions) -> tuple[Floats | None, str, ReadOptions]:
        """Find the vector of wavelengths: the one that the user names, or one of a length in `sizes` whose name fits.

        Returns the vector or None, its name (which may state the unit), and the options that still apply.
        """
        if isinstance(options.wavelengths, str) and options.wavelengths in self.arrays:
            name = options.wavelengths
            options = replace(options, wavelengths=None)
        else:
            names = [
                name
                for name, array in self.arrays.items()
                if _WAVELENGTH_NAME.search(name) and _is_vector(array) and max(array.shape) in sizes
            ]
            if not names or options.wavelengths is not None:
                return None, "", options
            name = self.choose(None, names, "wavelengths", "--wavelengths")
        return self.load(name).astype(np.float64).ravel(), name, options


def read_matlab(path: Path, options: ReadOptions) -> Cube | Spectra:
    """Read the variable that the user names, or else the only one that can be the data.

    In order of preference, that is a cube, a structure array of named spectra, a matrix or a vector.
    """
    variables = _Variables(path)
    arrays = variables.arrays
    candidates = (
        [name for name, array in arrays.items() if len(array.shape) == 3]
        or list(variables.classes)
        or [name for name, array in arrays.items() if not _is_vector(array)]
        or [name for name, array in arrays.items() if max(array.shape) > 1 and not _WAVELENGTH_NAME.search(name)]
    )
    name = variables.choose(options.variable, candidates, "data", "--variable")
    if name in variables.classes:
        return _named_spectra(variables, name, options)

    array = arrays[name]
    check_array(f"{path}, {name}", array.shape, array.dtype)
    centres, units, options = variables.wavelengths(array.shape, options)
    if len(array.shape) < 3:
        return read_flat_array(path, variables.load(name), centres, units, options)
    order = cube_axes(path, array.shape, centres, options, is_usual=True)
    bands = make_bands(path, array.shape[order.index("b")], centres, units, options)
    return _MatlabCube(path, array, order, bands)


def matlab_labels(path: Path, shape: tuple[int, int] | None, options: ReadOptions) -> Array:
    """Load the variable that holds an image of labels. One with the cube's (lines, samples) `shape` is preferred."""
    variables = _Variables(path)
    images = [name for name, array in variables.arrays.items() if len(array.shape) == 2 and not _is_vector(array)]
    fitting = [name for name, array in variables.arrays.items() if array.shape == shape]
    wanted = options.labels_variable or None
    if wanted is None and options.variable in images:
        wanted = options.variable
    name = variables.choose(wanted, fitting or images, "labels", "--labels-variable")
    if name not in variables.arrays:
        raise InputError(f"{path}: {name} holds spectra, not an image of labels. Give it as --variable.")
    return variables.load(name)


def _is_vector(array: Any) -> bool:
    return sum(size > 1 for size in array.shape) <= 1


def _named_spectra(variables: _Variables, name: str, options: ReadOptions) -> Spectra:
    """Join the matrices of a structure array, with one for each class, into one set of spectra."""
    path = variables.path
    classes = variables.classes[name]

    # Only an axis that has the same length in every matrix can be the bands.
    shapes = [matrix.shape for _, matrix in classes]
    shared = {}
    for axis in (0, 1):
        size = shapes[0][axis]
        if all(shape[axis::2] == (size,) for shape in shapes):
            shared[axis] = size
    centres, units, options = variables.wavelengths(tuple(shared.values()), options)
    if options.spectra_in:
        stated_axis = 1 if options.spectra_in == "rows" else 0
        axes = [axis for axis in shared if axis == stated_axis]
    else:
        axes = [axis for axis, size in shared.items() if size > 1 and (centres is None or size == len(centres))]
    if len(axes) != 1:
        raise InputError(f"{path}: cannot tell which axis of the matrices in {name} is the bands. Give --spectra-in.")
    band_axis = axes[0]

    groups = []
    names: list[str] = []
    for title, matrix in classes:
        group = np.asarray(matrix if band_axis == 1 else matrix.T, np.float64)
        groups.append(group)
        names += [title] * len(group)
    bands = make_bands(path, shared[band_axis], centres, units, options)
    return complete_spectra(Spectra(path, np.concatenate(groups), bands, tuple(names)))
