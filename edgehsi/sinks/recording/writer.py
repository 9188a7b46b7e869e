"""The files of a recording, written so that a crash at any moment leaves every whole line readable."""

import hashlib
import os
import secrets
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError, StorageError, writing_error
from edgehsi.core.line import Gap
from edgehsi.core.locking import Claim
from edgehsi.core.resampling import same_bands
from edgehsi.core.source import SourceInfo
from edgehsi.formats import recording
from edgehsi.formats.envi.header import Field, format_header
from edgehsi.formats.envi.reader import SIMULATED_KEY
from edgehsi.formats.envi.writer import bad_band_fields, data_type_code
from edgehsi.formats.recording import Part, last_part_number, part_numbers, part_path, reference_path
from edgehsi.model.model import Model
from edgehsi.model.storage import model_bytes
from edgehsi.sinks.base import Setup

_COUNT_WIDTH = 12  # the header's line count is padded, so that it can be overwritten in place
_COUNT_PLACEHOLDER = "#" * _COUNT_WIDTH
_COUNT_FIELD = b"\nlines = "
_MIN_PARTS_IN_BUDGET = 4  # so that deleting one part never takes most of the recording
_DELETION_CHECK_S = 0.5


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

    @property
    def is_deleted(self) -> bool:
        """Whether someone has deleted one of its files, so that what is written to it is lost."""
        return any(os.fstat(stream.fileno()).st_nlink == 0 for stream in self._files)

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
        if isinstance(failure := writing_error(folder, "record there", error), StorageError):
            raise failure from error
        raise InputError(
            f"{folder}: cannot record there, as {existing} is not a writable folder. Choose another."
        ) from error


def _last_readable_part(folder: Path) -> Part | None:
    """Return the newest part that can be read. Tidying or a power cut may have damaged others."""
    for number in reversed(part_numbers(folder)):
        with suppress(InputError):
            return Part(part_path(folder, number))
    return None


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
        if earlier := _last_readable_part(folder):
            same_layout = earlier.layout.samples == source.samples and earlier.layout.dtype == source.dtype
            if not same_layout or not same_bands(earlier.bands, source.bands):
                raise InputError(f"{folder}: holds a recording of another instrument or setting. Choose a new folder.")
        self._number = 0
        self._claim: Claim | None = None
        self._has_made_folder = False
        self._checked_s = time.monotonic()

    def claim_folder(self) -> None:
        """Keep other runs from recording there, until `release_folder`. Raises StorageError if one already is."""
        try:
            self._has_made_folder = not self.folder.exists()
            self.folder.mkdir(parents=True, exist_ok=True)
            self._claim = Claim(self.folder)
        except BlockingIOError as error:
            raise StorageError(f"{self.folder}: another run is recording there. Give each its own folder.") from error
        except OSError as error:
            raise writing_error(self.folder, "record there", error) from error

    def release_folder(self) -> None:
        """End the claim, and remove the folder again if it was made for nothing."""
        if self._claim:
            self._claim.release()
        if self._has_made_folder:
            with suppress(OSError):
                self.folder.rmdir()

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
        """Append a (bands, samples) line, with its number and time. A full or deleted part is followed by another."""
        if self._part and self._part.lines and self._part.size + data.nbytes > self._part_bytes:
            self.close()
        if self._part and time.monotonic() - self._checked_s > _DELETION_CHECK_S:
            self._checked_s = time.monotonic()
            if self._part.is_deleted:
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
        if self._claim and not self.folder.exists():  # it has been tidied away
            self._claim.release()
            self.claim_folder()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._number = max(self._number, last_part_number(self.folder)) + 1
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
