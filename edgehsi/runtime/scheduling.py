"""Pinning the engine's thread to a CPU, and giving it a real-time priority."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from edgehsi.core.errors import InputError
from edgehsi.sinks.base import Report, Sink

_REAL_TIME_LIMIT = Path("/proc/sys/kernel/sched_rt_runtime_us")


class Scheduling(Sink):
    """A sink that sets the CPU and priority of the engine's thread. None leaves either as it is.

    It does so at the first status, when the other threads have started and so do not inherit them. Settings that the
    system would refuse raise InputError as soon as it is made.
    """

    def __init__(self, cpu: int | None, priority: int | None, spins: bool = False) -> None:
        if spins and priority is not None:
            _check_real_time_may_spin()
        self._cpu = cpu
        self._priority = priority
        self._applied = False
        with ThreadPoolExecutor(1) as trial:  # a refusal should come before the run, from a thread that can be spared
            trial.submit(self._apply).result()

    def status(self, status: Report) -> None:
        if not self._applied:
            self._applied = True
            self._apply()

    def _apply(self) -> None:
        if sys.platform != "linux":
            raise InputError("--cpu and --priority need Linux. Leave them out.")
        thread = threading.get_native_id()
        allowed = os.sched_getaffinity(0)
        if self._cpu is not None:
            if self._cpu not in allowed:
                raise InputError(f"--cpu must be one of {sorted(allowed)}, but is {self._cpu}.")
            os.sched_setaffinity(thread, {self._cpu})
        if self._priority is not None:
            try:
                os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(self._priority))
            except PermissionError as error:
                advice = "Set LimitRTPRIO in the systemd unit, or rtprio in /etc/security/limits.conf."
                raise InputError(f"This user may not take real-time priority {self._priority}. {advice}") from error


def _check_real_time_may_spin() -> None:
    """Raise InputError if Linux would stop a real-time thread that never sleeps, as it does by default."""
    if _REAL_TIME_LIMIT.exists() and int(_REAL_TIME_LIMIT.read_text()) >= 0:
        raise InputError(
            "With both --spin and --priority, Linux would stop the engine for a part of every second. Leave one out, "
            "or set kernel.sched_rt_runtime_us to -1 on a machine that keeps a core for the engine."
        )
