"""`edgehsi` in a process of its own, forked from one that has already imported it and loaded its kernels.

That saves the two seconds which a new interpreter takes. Signals, pipes and the exit code are as real as ever.
"""

import multiprocessing
import os
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

from edgehsi.cli.main import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["pytest", "tests.forked_preload"])  # each child imports the main script


class ForkedCommand:
    """As much of `subprocess.Popen`, with three text pipes, as the tests use."""

    def __init__(self, arguments, cwd):
        theirs = []
        for name, mode in (("stdin", "w"), ("stdout", "r"), ("stderr", "r")):
            reading, writing = os.pipe()
            our_end, their_end = (writing, reading) if mode == "w" else (reading, writing)
            setattr(self, name, os.fdopen(our_end, mode, encoding="utf-8"))
            theirs.append(Connection(their_end))  # which is how multiprocessing passes a descriptor on
        self._process = _CONTEXT.Process(target=_run, args=(arguments, cwd, dict(os.environ), theirs))
        self._process.start()
        self.pid = self._process.pid
        self.terminate = self._process.terminate
        self.kill = self._process.kill
        for end in theirs:
            end.close()

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._process.join(timeout)
        assert self._process.exitcode is not None, "it has not ended"
        return self._process.exitcode

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for pipe in (self.stdin, self.stdout, self.stderr):
            with suppress(BrokenPipeError):
                pipe.close()
        self.wait()
        self._process.close()


def _run(arguments, cwd, environment, pipes):
    for descriptor, pipe in enumerate(pipes):
        os.dup2(pipe.fileno(), descriptor)
        pipe.close()
    sys.stdin = os.fdopen(0, encoding="utf-8", closefd=False)
    sys.stdout = os.fdopen(1, "w", encoding="utf-8", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, encoding="utf-8", closefd=False)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd or os.curdir)
    sys.argv = ["edgehsi", *arguments]
    main()
