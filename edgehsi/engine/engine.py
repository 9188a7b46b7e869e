"""`Engine`, the public interface for classifying lines with a compiled model."""

import logging
import threading
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube, bright_value
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_SAMPLES, MAX_THREADS
from edgehsi.core.line import LineResult
from edgehsi.core.source import SourceInfo
from edgehsi.engine.calibration import checked_reference
from edgehsi.engine.plan import Plan
from edgehsi.engine.reference_pairing import ReferencePairing
from edgehsi.engine.references import References
from edgehsi.engine.stream import Stream, copy_result
from edgehsi.engine.unit_checks import calibrating_twice, unit_warnings
from edgehsi.formats.options import DEFAULTS
from edgehsi.model.model import Model

log = logging.getLogger(__name__)

GivenReference = ArrayLike | Cube | None


class Engine:
    """Classifies lines of raw counts. Everything is compiled when it is made.

    `dark` and `white` are (bands, samples), several such lines, or the `dark` and `white` of a cube from `open_cube`.
    They are judged and corrected as on the command line, with warnings to the logger `edgehsi`. `wavelengths_nm` are
    the sensor's, where they differ from the model's, and `good_bands` is False for its bad bands. `saturation` is the
    count at which the detector clips. `threads` share each line, which pays from about 0.4 ms.

    Calls from several threads take turns. Arguments that do not fit raise `InputError`.
    """

    def __init__(
        self,
        model: Model,
        samples: int = 1024,
        dark: GivenReference = None,
        white: GivenReference = None,
        *,
        wavelengths_nm: ArrayLike | None = None,
        good_bands: ArrayLike | None = None,
        saturation: float | None = None,
        threads: int = 1,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"Engine takes a model from train() or load_model(), but found {model!r:.80}.")
        if not isinstance(samples, int | np.integer) or not 1 <= samples <= MAX_SAMPLES:
            raise InputError(f"samples must be a whole number from 1 to {MAX_SAMPLES:,}, but is {samples!r}.")
        if not isinstance(threads, int) or not 1 <= threads <= MAX_THREADS:
            raise InputError(f"threads must be a whole number from 1 to {MAX_THREADS}, but is {threads!r}.")

        # References that were found with a scan bring all that its file says, as in a run of that file.
        scan = next((each.scan for each in (white, dark) if isinstance(each, Cube) and each.scan is not None), None)
        source = SourceInfo("the source", int(samples), model.bands, np.dtype(np.float32))
        if scan is not None and scan.shape[2] == samples:
            source = replace(scan.source_info(), live=True)
        else:
            scan = None
        if wavelengths_nm is not None:
            source = replace(source, bands=Bands.of(np.size(wavelengths_nm), wavelengths_nm))
        if good_bands is not None:
            source = replace(source, good_bands=_checked_mask(good_bands, source.bands.count))

        self._model = model
        self._source = replace(source, saturation=saturation or source.saturation)
        self._shape = (source.bands.count, source.samples)
        self._references = _judged(dark, white, source, scan, saturation)
        self._stream: Stream[None] = Stream(model, self._references.calibration(), source.name, threads)
        self._are_units_checked = False
        self._plan: Plan | None = None
        """The plan that a line can go straight to, once the units have been checked."""
        self._lock = threading.Lock()  # the kernels run without the GIL, in scratch memory of the plan

    def process(self, line: ArrayLike, out: LineResult | None = None) -> LineResult | None:
        """Classify a (bands, samples) line. The result is new, unless `out` gives an earlier one to overwrite.

        With spatial steps, the result is that of the line `model.delay_lines` earlier, and None until there is one.
        """
        if out is None and self._plan and type(line) is np.ndarray:
            with self._lock:
                if result := self._plan.run_fast_path(line):
                    return result

        values = np.asarray(line)
        if values.shape != self._shape or values.dtype.kind not in "uif":
            if values.dtype.kind not in "uif" or (*values.shape, 1) != self._shape:
                raise InputError(
                    f"Expected a line of numbers, {self._shape[0]} bands x {self._shape[1]} samples, "
                    f"but found {values.dtype} of shape {values.shape}."
                )
            values = values[:, None]  # a point spectrometer's line may be a plain spectrum
        if out is not None and not out.labels.shape == out.scores.shape == out.flags.shape == self._shape[1:]:
            raise InputError(f"out must be a result of {self._shape[1]} samples, but has {out.labels.size}.")

        with self._lock:
            if not self._are_units_checked:
                self._check_units(values)
            finished = self._stream.push(values, None)
            if finished is None:
                return None
            return copy_result(finished[1], out)

    def flush(self) -> list[LineResult]:
        """Return the results that spatial steps still hold, at the end or before a gap. The next line starts afresh."""
        with self._lock:
            return [copy_result(result) for _, result in self._stream.flush()]

    def _check_units(self, line: Array) -> None:
        """Warn if the first line that is not blank is in other units than the model expects."""
        bright = bright_value([line[self._references.calibration().good_bands]])
        if bright is None:
            return
        source = replace(self._source, dtype=line.dtype, bright_value=bright)
        for warning in unit_warnings(self._model, self._references, source):
            log.warning("%s", warning)
        white = self._references.white
        if white is not None and line.dtype.kind == "f" and (fault := calibrating_twice(bright, white)):
            log.warning("The first line: %s", fault)
        self._are_units_checked = True
        self._plan = self._stream.only_plan


def _checked_mask(good_bands: ArrayLike, count: int) -> Mask:
    marks = np.asarray(good_bands)
    if marks.shape != (count,) or not np.isin(marks, (0, 1)).all():
        raise InputError(f"good_bands must be True or False for each of the {count} bands, but is {good_bands!r:.80}.")
    return marks.astype(bool)


def _judged(
    dark: GivenReference, white: GivenReference, source: SourceInfo, scan: Cube | None, saturation: float | None
) -> References:
    """Take the user's references through the same checks and corrections as those of a run."""
    pairing = ReferencePairing(source, scan, DEFAULTS, saturation)
    shape = (source.bands.count, source.samples)
    if isinstance(dark, Cube):
        pairing.take_dark(dark)
    elif dark is not None:
        pairing.take_counts(checked_reference("dark", dark, shape), None)
    if isinstance(white, Cube):
        pairing.take_white(white)
    elif white is not None:
        pairing.take_counts(None, checked_reference("white", white, shape))
    return pairing.finish()
