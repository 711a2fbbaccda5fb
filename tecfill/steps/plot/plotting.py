"""`tecfill plot`: choosing the figure that suits the inputs, and writing it to disk."""

from __future__ import annotations

import logging
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from tecfill.engine.problem import Progress
from tecfill.errors import DataError, UsageError
from tecfill.steps.io.atomic import staged
from tecfill.steps.io.output import check_destinations
from tecfill.steps.plot.request import ANIMATIONS, STILLS, PlotRequest

if TYPE_CHECKING:
    from tecfill.steps.plot.figures import Drawing

_QUIET = logging.NullHandler()  # without a HOME, matplotlib says so on every import


def plot_files(request: PlotRequest, progress: Progress) -> None:
    """Draw the figure and save it atomically. Bad names are refused before matplotlib loads."""
    if request.output.suffix.lower() not in (*STILLS, *ANIMATIONS):
        raise UsageError(
            f"{request.output}: a plot cannot be saved as {request.output.suffix!r}. Use one of "
            f"{', '.join(STILLS)} for one frame, or {' or '.join(ANIMATIONS)} for an animation."
        )
    if find_spec("matplotlib") is None:
        raise DataError("Plots need the matplotlib package. Run `pip install matplotlib`.")
    inputs = [*request.inputs, *map(str, request.points), request.truth, request.observed]
    inputs.append(request.minus)
    check_destinations([request.output], inputs)
    logging.getLogger("matplotlib").addHandler(_QUIET)
    from tecfill.steps.plot import figures, saving

    with figures.style(), staged(request.output) as path:
        saving.save(draw(request), path, request, progress)


def draw(request: PlotRequest) -> Drawing:
    """Build the figure that suits the inputs. Call it, and save it, within `figures.style()`."""
    from tecfill.steps.plot import dots, images, panels, scores, series

    reports = list(map(_is_json, request.inputs))
    if all(reports):
        of_data = request.view, request.region, request.keogram, request.at, request.minus
        if any(option is not None for option in of_data):
            raise UsageError("--view, --region, --keogram, --at and --minus are not for reports.")
        return scores.draw_scores(request)
    if any(reports) or request.metrics:
        raise UsageError("Reports and data cannot share a figure, and --metric is for reports.")
    request = dots.separate_points(request)
    view, shown = panels.read_panels(request)
    points = dots.read_dots(view, request)
    if view.is_series:
        return series.draw_series(view, shown, request)
    return images.draw_images(view, shown, request, points)


def _is_json(path: Path) -> bool:
    if path.suffix.lower() == ".json":
        return True
    if path.suffix or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(1) == b"{"
