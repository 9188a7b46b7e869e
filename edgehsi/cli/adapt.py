"""`edgehsi adapt`: moving a model to another instrument or day."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_calibration_options, with_read_options
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json

if TYPE_CHECKING:
    from edgehsi.engine.reference_choice import CalibrationSettings


@with_read_options
@with_calibration_options
def adapt(
    model: Annotated[Path, typer.Argument(help="From `edgehsi train`.")],
    data: Annotated[list[Path], typer.Argument(help="Tables or cubes from the new instrument or day. Labels help.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="NEW", help="The model file to write.")],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    labels: Annotated[list[Path] | None, typer.Option(metavar="MAP", help="The labels of each cube, if any.")] = None,
    pairs: Annotated[
        Path | None,
        typer.Option(metavar="TABLE", help="The same samples, as the model's own instrument measured them."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Correct a model for another instrument or day, and report before and after."""
    from edgehsi.api.adapting import adapt_model
    from edgehsi.api.training_data import open_dataset
    from edgehsi.core.atomic import refuse_overwriting
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.model.model import load_model
    from edgehsi.reports.adaptation import adaptation_as_json, print_adaptation

    refuse_overwriting([output], [model])
    loaded = load_model(model)
    with ExitStack() as stack:
        new = stack.enter_context(open_dataset(data, labels or None, references, read_options, output))
        old = None
        if pairs:
            old = stack.enter_context(open_dataset([pairs], None, CalibrationSettings(), read_options, output))
        report = adapt_model(loaded, new, bool(labels) or not new.has_images, old)
    report.adaptation.model.save(output)
    if as_json:
        print_json(adaptation_as_json(report, output))
    else:
        print_adaptation(report, output)
