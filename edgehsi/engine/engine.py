"""`Engine`, the public interface for classifying lines with a compiled model."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_SAMPLES, MAX_THREADS
from edgehsi.core.line import LineResult
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.stream import Stream, copy_result
from edgehsi.model.model import Model


class Engine:
    """Classifies lines of raw counts. Everything is compiled when it is made.

    `dark` and `white` are (bands, samples). `wavelengths_nm` are the sensor's, where they differ from the model's.
    `saturation` is the count at which the detector clips. `threads` share each line, which pays from about 0.4 ms.
    Calls from several threads take turns. Arguments that do not fit raise `InputError`.
    """

    def __init__(
        self,
        model: Model,
        samples: int = 1024,
        dark: ArrayLike | None = None,
        white: ArrayLike | None = None,
        *,
        wavelengths_nm: ArrayLike | None = None,
        saturation: float | None = None,
        threads: int = 1,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"Engine takes a model from train() or load_model(), but found {model!r:.80}.")
        if not isinstance(samples, int | np.integer) or not 1 <= samples <= MAX_SAMPLES:
            raise InputError(f"samples must be a whole number from 1 to {MAX_SAMPLES:,}, but is {samples!r}.")
        if not isinstance(threads, int) or not 1 <= threads <= MAX_THREADS:
            raise InputError(f"threads must be a whole number from 1 to {MAX_THREADS}, but is {threads!r}.")

        bands = model.bands if wavelengths_nm is None else Bands.of(np.size(wavelengths_nm), wavelengths_nm)
        self._shape = (bands.count, int(samples))
        calibration = Calibration(bands, int(samples), dark, white, saturation)
        self._stream: Stream[None] = Stream(model, calibration, threads=threads)
        self._plan = self._stream.only_plan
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
            finished = self._stream.push(values, None)
            if finished is None:
                return None
            return copy_result(finished[1], out)

    def flush(self) -> list[LineResult]:
        """Return the results that spatial steps still hold, at the end or before a gap. The next line starts afresh."""
        with self._lock:
            return [copy_result(result) for _, result in self._stream.flush()]
