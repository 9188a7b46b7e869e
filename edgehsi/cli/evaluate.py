"""`edgehsi evaluate`: the accuracy of a class map."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_read_options
from edgehsi.core.errors import EdgehsiError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_facts, print_json, print_table, say

if TYPE_CHECKING:
    from edgehsi.reports.map_comparison import Comparison

_MAX_MATRIX_COLUMNS = 20


@with_read_options
def evaluate(
    class_map: Annotated[Path, typer.Argument(metavar="MAP", help="The class map from `edgehsi run --out`.")],
    labels: Annotated[Path, typer.Option(metavar="TRUTH", help="The true labels. Pixels with 0 are not tested.")],
    read_options: ReadOptions,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a page with pictures.")] = None,
    min_accuracy: Annotated[
        float | None, typer.Option(min=0, max=1, metavar="SHARE", help="Exit with 1 below this overall accuracy.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare a class map with the truth."""
    from edgehsi.reports.map_comparison import compare

    comparison = compare(class_map, labels, read_options)
    if report:
        from edgehsi.reports.evaluation_page import write_page

        write_page(report, comparison, read_options)

    if as_json:
        print_json(comparison.as_json())
    else:
        _print_comparison(comparison)

    accuracy = comparison.matrix.oa
    if min_accuracy is not None and accuracy < min_accuracy:
        raise EdgehsiError(f"The overall accuracy is {accuracy:.4f}, and --min-accuracy is {min_accuracy:g}.")


def _print_comparison(comparison: "Comparison") -> None:
    """Print each true class's accuracy, the confusion matrix unless it is too wide, and the overall figures."""
    matrix = comparison.matrix
    columns = []
    if len(matrix.labels) <= _MAX_MATRIX_COLUMNS:
        columns = [str(label) for label in matrix.labels]

    rows = []
    for label, pixels, counts in zip(matrix.labels, matrix.pixels, matrix.confusion, strict=True):
        if pixels:
            cells = [count or "." for count in counts[: len(columns)]]
            rows.append((f"{label} {comparison.names[label]}", f"{matrix.per_class[label]:.1%}", pixels, *cells))
    print_table(("true class", "found", "pixels", *columns), rows)
    say()
    print_facts(
        {
            "overall accuracy": f"{matrix.oa:.2%}",
            "average accuracy": f"{matrix.aa:.2%}",
            "kappa": f"{matrix.kappa:.4f}",
        }
    )
