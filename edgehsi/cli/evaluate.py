"""`edgehsi evaluate`: the accuracy of a class map, or of a model on a table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_read_options
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_facts, print_json, print_table, say

if TYPE_CHECKING:
    from edgehsi.reports.map_comparison import Comparison
    from edgehsi.reports.table_comparison import TableComparison

_MAX_MATRIX_COLUMNS = 20
_SHARES = {
    "rejected": "rejected, of known classes",
    "unknown_rejected": "rejected, of unknown classes",
    "unfamiliar": "unlike the training data",
}


@with_read_options
def evaluate(
    class_map: Annotated[
        Path,
        typer.Argument(metavar="MAP|TABLE", help="A class map from `edgehsi run --out`, or a table of named spectra."),
    ],
    read_options: ReadOptions,
    labels: Annotated[
        Path | None, typer.Option(metavar="TRUTH", help="A map's true labels. Pixels with 0 are not tested.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option("--model", metavar="MODEL", help="The model to score on a table.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a page with pictures.")] = None,
    min_accuracy: Annotated[
        float | None, typer.Option(min=0, max=1, metavar="SHARE", help="Exit with 1 below this overall accuracy.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare a class map with the truth, or a model's labels with the names in a table."""
    comparison: Comparison | TableComparison
    if labels and not model:
        from edgehsi.reports.map_comparison import compare

        comparison = compare(class_map, labels, read_options)
        if report:
            from edgehsi.reports.evaluation_page import write_page

            write_page(report, comparison, read_options)
    elif model and not labels:
        from edgehsi.model.model import load_model
        from edgehsi.reports.table_comparison import compare_table

        if report:
            raise InputError("--report shows maps, and a table has none. --json has all its figures.")
        comparison = compare_table(class_map, load_model(model), read_options)
    else:
        raise InputError("Give either --labels TRUTH for a class map, or --model MODEL for a table of named spectra.")

    if as_json:
        print_json(comparison.as_json())
    else:
        _print_comparison(comparison)

    accuracy = comparison.matrix.oa
    if min_accuracy is not None and accuracy < min_accuracy:
        raise EdgehsiError(f"The overall accuracy is {accuracy:.4f}, and --min-accuracy is {min_accuracy:g}.")


def _print_comparison(comparison: "Comparison | TableComparison") -> None:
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
    shares: dict[str, float] | None = getattr(comparison, "shares", None)
    print_table(("true class", "found", "pixels" if shares is None else "spectra", *columns), rows)
    say()
    print_facts(
        {
            "overall accuracy": f"{matrix.oa:.2%}",
            "average accuracy": f"{matrix.aa:.2%}",
            "kappa": f"{matrix.kappa:.4f}",
            **{_SHARES[key]: f"{share:.1%}" for key, share in (shares or {}).items()},
        }
    )
