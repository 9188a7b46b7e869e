"""Printing for the commands. Results go to stdout; progress, notes and errors go to stderr.

Every command imports this module as the program starts, so rich is imported only when something is printed.
"""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress


_PIPE_WIDTH = 200
# Control characters other than tab and newline, and lone surrogates, which cannot be encoded.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: object) -> str:
    """Replace control characters with "?". Names come from users' files, and must not drive the terminal."""
    return _UNPRINTABLE.sub("?", str(text))


@cache
def terminal(stderr: bool = False) -> "Console":
    """Return the one rich console for stdout or for stderr. It prints text as it is, without markup."""
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _PIPE_WIDTH
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def say(text: object = "", stderr: bool = False, style: str | None = None) -> None:
    """Print a line without wrapping it, in one of rich's styles if the stream is a terminal."""
    terminal(stderr).print(printable(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    """Print a warning on stderr."""
    say(f"warning: {text}", stderr=True, style="yellow")


def print_json(report: Mapping[str, Any]) -> None:
    """Print a report as one line of JSON. NaN and infinity raise `ValueError`, since JSON has neither."""
    print(json.dumps(report, allow_nan=False), flush=True)


def print_facts(facts: Mapping[str, object]) -> None:
    """Print each name and its value on a line, with the values aligned."""
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        say(f"{name:<{width}}  {value}")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Print a table. The first `left` columns are text, aligned left; the rest are numbers, aligned right."""
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, heading in enumerate(headings):
        table.add_column(printable(heading), justify="left" if position < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    terminal().print(table)


@contextmanager
def progress_bar() -> Iterator["Progress"]:
    """Yield a progress display to add tasks to. It is drawn only if stderr is a terminal, and is erased at the end."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    errors = terminal(stderr=True)
    hidden = not errors.is_terminal
    with Progress(
        *columns,
        console=errors,
        transient=True,
        refresh_per_second=4,
        disable=hidden,
        redirect_stdout=sys.stdout.isatty(),
    ) as progress:
        yield progress


@contextmanager
def busy_bar(description: str) -> Iterator[None]:
    """Show a bar for work of unknown length."""
    with progress_bar() as progress:
        progress.add_task(description, total=None)
        yield


@contextmanager
def line_progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar, and yield the function that moves it, given the number of lines just done and the total."""
    with progress_bar() as progress:
        task = progress.add_task(description, total=None)

        def advance(lines: int, total: int) -> None:
            progress.update(task, advance=lines, total=total)

        yield advance
