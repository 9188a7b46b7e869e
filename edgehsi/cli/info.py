"""`edgehsi info`: showing what a file holds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_read_options
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_facts, print_json, print_table, say

_MAX_ROWS = 40


@with_read_options
def info(
    path: Annotated[Path, typer.Argument(help="A cube, spectra, labels, a recording, a model or a calibration.")],
    read_options: ReadOptions,
    as_json: Json = False,
) -> None:
    """Show what a file holds."""
    from edgehsi.reports.file_info import describe_file
    from edgehsi.reports.model_info import describe_own_file

    report = describe_own_file(path) or describe_file(path, read_options)
    if as_json:
        print_json(report)
        return

    tables = {key: report.pop(key) for key in ("classes", "names") if key in report}
    print_facts({key.replace("_", " "): _as_text(key, value) for key, value in report.items()})
    if "classes" in tables:
        rows = [(each["label"], each["name"], each["pixels"]) for each in tables["classes"]]
        _print_rows(("label", "class", "pixels"), rows)
    if "names" in tables:
        _print_rows(("name", "spectra"), list(tables["names"].items()))


def _print_rows(headings: tuple[str, ...], rows: Sequence[Sequence[object]]) -> None:
    """Print the first rows of a table whose last column is a count."""
    say()
    print_table(headings, rows[:_MAX_ROWS], left=len(headings) - 1)
    if len(rows) > _MAX_ROWS:
        say(f"... and {len(rows) - _MAX_ROWS} more; --json lists all.")


def _as_text(key: str, value: Any) -> str:
    """Put one value of the JSON report on a line for a person to read."""
    from edgehsi.core.bands import format_ranges

    if value is None:
        return "unknown"
    if key == "wavelengths_nm":
        return f"{min(value):g} to {max(value):g}"
    if key.endswith("_bands"):
        return format_ranges(value) or "none"
    if key == "row_ranges":
        return ", ".join(f"{first}+{count}" for first, count in value)
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {each}" for name, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    return str(value)
