"""How commands talk. Results go to stdout; progress, notes and errors go to stderr."""

import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress


_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: object) -> str:
    """Names come from users' files, and must not drive the terminal."""
    return _CONTROLS.sub("?", str(text))


@cache
def terminal(stderr: bool = False) -> "Console":
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=None if stream.isatty() else 200)


def say(text: object = "", stderr: bool = False, style: str | None = None) -> None:
    terminal(stderr).print(printable(text), style=style, soft_wrap=True)


def print_json(report: Mapping[str, Any]) -> None:
    print(json.dumps(report, allow_nan=False), flush=True)


def print_facts(facts: Mapping[str, object]) -> None:
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        say(f"{name:<{width}}  {value}")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """The first `left` columns are text, and the rest numbers."""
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
    """Drawn on a terminal only, and gone when it ends."""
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
