"""`edgehsi evaluate`"""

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

_WIDEST_MATRIX = 20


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
    _show(comparison, as_json)
    if min_accuracy is not None and (reached := comparison.agreement.oa) < min_accuracy:
        raise EdgehsiError(f"The overall accuracy is {reached:.4f}, and --min-accuracy is {min_accuracy:g}.")


def _show(comparison: "Comparison", as_json: bool) -> None:
    agreement = comparison.agreement
    names = comparison.names
    if as_json:
        print_json(
            {
                "oa": agreement.oa,
                "aa": agreement.aa,
                "kappa": agreement.kappa,
                "per_class": {names[label]: share for label, share in agreement.per_class.items()},
                "confusion": agreement.confusion.tolist(),
                "labels": agreement.labels.tolist(),
                "names": [names[label] for label in agreement.labels],
                "pixels": int(agreement.pixels.sum()),
                "trained_on_pixels": comparison.trained_on,
            }
        )
        return
    columns = [str(label) for label in agreement.labels] if len(agreement.labels) <= _WIDEST_MATRIX else []
    rows = [
        (
            f"{label} {names[label]}",
            f"{agreement.per_class[label]:.1%}",
            pixels,
            *(count or "." for count in counts[: len(columns)]),
        )
        for label, pixels, counts in zip(agreement.labels, agreement.pixels, agreement.confusion, strict=True)
        if pixels
    ]
    print_table(("true class", "found", "pixels", *columns), rows)
    say()
    print_facts(
        {
            "overall accuracy": f"{agreement.oa:.2%}",
            "average accuracy": f"{agreement.aa:.2%}",
            "kappa": f"{agreement.kappa:.4f}",
        }
    )
