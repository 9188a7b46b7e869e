"""Imposing on this system the ways in which Windows differs, as far as that can be done."""

import asyncio
import errno
import os
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

TICK_NS = 15_625_000


def is_held(path):
    """Whether this process has a file open or mapped. A lock of ours does not count, since Windows needs none."""
    for descriptor in os.listdir("/proc/self/fd"):  # noqa: PTH208
        with suppress(OSError):
            if Path("/proc/self/fd", descriptor).readlink() == path and os.get_blocking(int(descriptor)):
                return True
    return f" {path}\n" in Path("/proc/self/maps").read_text()


@contextmanager
def open_files_cannot_be_removed():
    """Yield the list of the files whose removal or replacement was refused."""
    refused = []

    def guarded(function):
        def call(*paths, **options):
            folder = options.get("dir_fd")
            base = Path() if folder is None else Path(f"/proc/self/fd/{folder}").readlink()
            for path in paths:
                if is_held(whole := (base / os.fsdecode(path)).resolve()):
                    refused.append(whole)
                    raise PermissionError(errno.EACCES, "The file is being used by another process", str(path))
            return function(*paths, **options)

        return call

    with ExitStack() as stack:
        for name in ("unlink", "remove", "rename", "replace"):
            stack.enter_context(patch.object(os, name, guarded(getattr(os, name))))
        yield refused


@contextmanager
def coarse_wall_clock():
    fine = time.time_ns
    with patch.object(time, "time_ns", lambda: fine() // TICK_NS * TICK_NS):
        yield


@contextmanager
def event_loop_that_cannot_watch_sockets():
    class Proactor(asyncio.SelectorEventLoop):
        def add_reader(self, *_):
            raise NotImplementedError

    with patch.object(asyncio, "new_event_loop", Proactor):
        yield
