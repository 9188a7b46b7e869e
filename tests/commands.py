"""Running `edgehsi` commands: in this process, which is quick, or in one of their own."""

import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import ExitStack, chdir, contextmanager
from io import StringIO
from unittest.mock import patch

from edgehsi.cli.main import execute
from edgehsi.reports.terminal import terminal
from tests.forked import ForkedCommand
from tests.support import TIMEOUT_S


def command(*arguments):
    return [sys.executable, "-m", "edgehsi", *map(str, arguments)]


def cli(*arguments, code=0, cwd=None, env=None, own_process=False):
    """Run a command to its end, and check its exit code unless that is None. The result has `stdout` and `stderr`.

    Give `own_process` where the process is the point, or where the command changes its process for good.
    """
    if own_process:
        environment = {**os.environ, **(env or {})}
        done = subprocess.run(command(*arguments), capture_output=True, text=True, input="", env=environment, cwd=cwd)
    else:
        done = _run_here([str(each) for each in arguments], cwd or os.curdir, env or {})
    assert code in (None, done.returncode), done.stderr
    assert "Traceback" not in done.stderr
    return done


def _run_here(arguments, cwd, env):
    """Whatever a user would see reaches the result: also warnings, other libraries' logs, and C code's prints."""
    with ExitStack() as stack:
        stdout = stack.enter_context(_captured("stdout", 1))
        stderr = stack.enter_context(_captured("stderr", 2))
        stack.enter_context(chdir(cwd))
        stack.enter_context(patch.dict(os.environ, env))
        stack.enter_context(patch("sys.stdin", StringIO()))
        stack.enter_context(patch.object(logging.root, "handlers", []))
        stack.enter_context(patch("threading.excepthook", threading.__excepthook__))
        stack.enter_context(patch("sys.unraisablehook", sys.__unraisablehook__))
        stack.enter_context(_warnings_on_stderr())
        terminal.cache_clear()
        code = execute(arguments)
        return subprocess.CompletedProcess(arguments, code, stdout(), stderr())


@contextmanager
def _captured(name, descriptor):
    """Redirect a standard stream and its file descriptor. Yields a function that gives the text so far."""
    with tempfile.TemporaryFile("a+", buffering=1, encoding="utf-8", errors="replace") as file:

        def text():
            file.seek(0)
            return file.read()

        original = os.dup(descriptor)
        os.dup2(file.fileno(), descriptor)
        try:
            with patch.object(sys, name, file):
                yield text
        finally:
            os.dup2(original, descriptor)
            os.close(original)


@contextmanager
def _warnings_on_stderr():
    def show(message, category, filename, lineno, file=None, line=None):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno, line))

    with warnings.catch_warnings():
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)  # as Python does by default
        warnings.showwarning = show
        yield


def cli_json(*arguments, **options):
    return json.loads(cli(*arguments, "--json", **options).stdout)


def refusal(*arguments, code=2, **options):
    """The one error line of a command that fails."""
    done = cli(*arguments, code=code, **options)
    errors = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert len(errors) == 1, done.stderr
    assert not done.stdout
    return errors[0]


class Running:
    """A command in the background."""

    def __init__(self, process):
        self.process = process
        self.log = ""

    def wait_for(self, pattern):
        """The first match in what it writes to stderr."""
        while not (found := re.search(pattern, self.log)):
            line = self.process.stderr.readline()
            assert line, f"it ended without {pattern!r}:\n{self.log}"
            self.log += line
        return found

    @property
    def bus(self):
        return self.wait_for(r"Publishing on (\S+)")[1]

    @property
    def control(self):
        return self.wait_for(r"Taking commands on (\S+)")[1]

    def finish(self, code=0):
        self.log += self.process.stderr.read()
        output = self.process.stdout.read()
        assert self.process.wait(TIMEOUT_S) == code, self.log
        assert "Traceback" not in self.log
        return json.loads(output) if output else None


@contextmanager
def running(*arguments, cwd=None, new_interpreter=False, **options):
    """Run a command with --json in the background, and kill it at the end.

    Give `new_interpreter`, with any of Popen's options, where starting up or shutting down is the point.
    """
    if new_interpreter:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE, "text": True}
        process = subprocess.Popen(command(*arguments, "--json"), cwd=cwd, **pipes, **options)
    else:
        process = ForkedCommand([*map(str, arguments), "--json"], cwd, **options)
    with process:
        try:
            yield Running(process)
        finally:
            process.kill()
