"""The files of a recording, written so that a crash at any moment leaves every whole line readable."""

import hashlib
import secrets
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError
from edgehsi.core.line import Gap
from edgehsi.core.resampling import same_bands
from edgehsi.core.source import SourceInfo
from edgehsi.formats import recording
from edgehsi.formats.envi.header import Field, format_header
from edgehsi.formats.envi.reader import SIMULATED_KEY
from edgehsi.formats.envi.writer import bad_band_fields, data_type_code
from edgehsi.formats.recording import Part, part_numbers, part_path, reference_path
from edgehsi.model.model import Model
from edgehsi.model.storage import model_bytes
from edgehsi.sinks.base import Setup

_COUNT_WIDTH = 12  # the header's line count is padded, so that it can be overwritten in place
_COUNT_PLACEHOLDER = "#" * _COUNT_WIDTH
_COUNT_FIELD = b"\nlines = "
_MIN_PARTS_IN_BUDGET = 4  # so that deleting one part never takes most of the recording


@dataclass(frozen=True)
class DiskLimits:
    """How much of the disk a recording may take."""

    part_bytes: int = 1_000_000_000
    """A new part is begun rather than let one grow past this."""
    budget_bytes: int | None = None
    """Past this, the oldest parts in the folder are deleted. None is no limit."""


class _OpenPart:
    """The files of the part that is being written: its data (.raw), its index (.csv) and its ENVI header.

    The header is created last, because it is what makes a part visible to readers.
    """

    def __init__(self, path: Path, header: bytes) -> None:
        self.lines = 0
        self.size = 0
        """The bytes written to the data and the index."""
        self._count_at = header.index(_COUNT_FIELD) + len(_COUNT_FIELD)
        self._files: list[BinaryIO] = []  # data, index and header, in that order
        try:
            for suffix in (".raw", ".csv"):
                self._files.append(path.with_suffix(suffix).open("wb", buffering=0))
            self.add_index_row(recording.INDEX_HEADING)
            with atomic_write(path) as stream:
                stream.write(header)
            self._files.append(path.open("r+b", buffering=0))
        except BaseException:
            self.close()
            raise

    def add_index_row(self, row: str) -> None:
        index = self._files[1]
        self._write(index, row.encode())

    def append(self, line: Array) -> None:
        """Write a line, and then count it in the header. A line that is only partly written is cut off again."""
        data, _, header = self._files
        try:
            self._write(data, line.reshape(-1).view(np.uint8).data)
        except OSError:
            data.truncate(self.lines * line.nbytes)
            raise
        self.lines += 1
        header.seek(self._count_at)
        header.write(b"%d" % self.lines)

    def _write(self, stream: BinaryIO, content: bytes | memoryview) -> None:
        self.size += len(content)
        while content:
            written = stream.write(content)  # an unbuffered write may be partial
            content = content[written:]

    def close(self) -> None:
        for stream in self._files:
            stream.close()


def _check_writable(folder: Path) -> None:
    """Raise InputError unless a file can be made in the folder or, if it is missing, in its nearest parent."""
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()  # permissions do not tell of a read-only file system
    except OSError as error:
        raise InputError(
            f"{folder}: cannot record there, as {existing} is not a writable folder. Choose another."
        ) from error


class RecordingWriter:
    """Writes a recording on the caller's thread, adding parts after those already in the folder.

    Creating one raises InputError if ENVI cannot hold the source's data type, or if the folder is not writable or holds
    a recording of another instrument or setting.
    """

    def __init__(self, folder: Path, source: SourceInfo, limits: DiskLimits) -> None:
        self.folder = folder
        self._limits = limits
        self._part: _OpenPart | None = None
        self._setup: Setup | None = None
        self._fields: dict[str, Field] = {}
        self._part_bytes = limits.part_bytes
        if limits.budget_bytes:
            self._part_bytes = min(limits.part_bytes, limits.budget_bytes // _MIN_PARTS_IN_BUDGET)
        self._line_bytes = source.bands.count * source.samples * source.dtype.itemsize

        if source.dtype in (np.int8, np.float16):
            raise InputError(f"{source.name}: ENVI cannot hold {source.dtype}. Use `edgehsi convert` on it instead.")
        _check_writable(folder)
        numbers = part_numbers(folder)
        if numbers:
            earlier = Part(part_path(folder, numbers[-1]))
            same_layout = earlier.layout.samples == source.samples and earlier.layout.dtype == source.dtype
            if not same_layout or not same_bands(earlier.bands, source.bands):
                raise InputError(f"{folder}: holds a recording of another instrument or setting. Choose a new folder.")
        self._number = max(numbers, default=0)

    def begin(self, setup: Setup) -> None:
        """Close the present part, so that what follows goes into a new one with this setup. Call it first."""
        self.close()
        source = setup.source
        saturation = setup.references.saturation
        centres = source.bands.wavelengths_nm
        fields: dict[str, Field | None] = {
            "samples": source.samples,
            "lines": _COUNT_PLACEHOLDER,
            "bands": source.bands.count,
            "header offset": 0,
            "file type": "ENVI Standard",
            "data type": data_type_code(source.dtype),
            "interleave": "bil",
            "byte order": 0,
            recording.VERSION_KEY: recording.RECORDING_VERSION,
            recording.SETUP_KEY: secrets.token_hex(8),
            recording.SATURATION_KEY: saturation,
            recording.EXPOSURE_KEY: source.exposure_us,
            recording.RATE_KEY: source.rate_hz,
            SIMULATED_KEY: "yes" if source.simulated else None,
            "wavelength units": None if centres is None else "Nanometers",
            "wavelength": None if centres is None else centres.tolist(),
            **bad_band_fields(source.good_bands),
        }
        self._setup = setup
        self._fields = {key: value for key, value in fields.items() if value is not None}

    def line(self, number: int, t_ns: int, data: Array) -> None:
        """Append a (bands, samples) line, with its number and Unix time. A full part is followed by a new one."""
        if self._part and self._part.lines and self._part.size + data.nbytes > self._part_bytes:
            self.close()
        part = self._part or self._open_part()
        part.add_index_row(f"{number},{t_ns},0,\n")
        part.append(data)

    def gap(self, first_line: int, gap: Gap) -> None:
        """Note lost lines in the index. They take no room in the data."""
        part = self._part or self._open_part()
        part.add_index_row(f"{first_line},,{gap.count},{gap.cause}\n")

    def close(self) -> None:
        """Close the present part, if there is one. A later line or gap starts another."""
        if self._part:
            self._part.close()
        self._part = None

    def _open_part(self) -> _OpenPart:
        """Start the next part, after writing the references and the model that it refers to."""
        assert self._setup is not None
        setup = self._setup
        self.folder.mkdir(parents=True, exist_ok=True)
        self._number += 1
        path = part_path(self.folder, self._number)

        setup.references.save_beside(path)
        fields = dict(self._fields)
        if setup.model:
            fields[recording.MODEL_KEY] = self._store_model(setup.model)

        self._delete_old_parts()
        header = format_header(fields).replace(_COUNT_PLACEHOLDER, "0".ljust(_COUNT_WIDTH), 1)
        self._part = _OpenPart(path, header.encode())
        return self._part

    def _store_model(self, model: Model) -> str:
        """Write the model under a name made from its digest, so that parts share one file. Returns that name."""
        content = model_bytes(model)
        name = f"model-{hashlib.sha256(content).hexdigest()[:12]}.ehsi"
        if not (self.folder / name).exists():
            with atomic_write(self.folder / name) as stream:
                stream.write(content)
        return name

    def _delete_old_parts(self) -> None:
        """Delete parts, oldest first, until one more fits the budget. Other files count, but are never deleted."""
        if self._limits.budget_bytes is None:
            return
        used = sum(path.stat().st_size for path in self.folder.iterdir() if path.is_file())
        needed = max(self._part_bytes, self._line_bytes) + len(format_header(self._fields))
        excess = used + needed - self._limits.budget_bytes

        for number in part_numbers(self.folder):
            if excess <= 0:
                break
            header = part_path(self.folder, number)
            headers = [header, reference_path(header, "dark"), reference_path(header, "white")]
            data_files = [each.with_suffix(".raw") for each in headers]
            for path in (*headers, *data_files, header.with_suffix(".csv")):
                if path.exists():
                    excess -= path.stat().st_size
                    path.unlink()
