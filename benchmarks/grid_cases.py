"""Measuring a fill at the hidden cells of an array."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from benchmarks.case import CaseContext, Row
from benchmarks.peers import Peer
from benchmarks.trial import NAME, Data, Trial, interval_coverage
from tecfill import formats
from tecfill.engine.numerics.globe.directions import unit_vectors
from tecfill.formats.source import ReadOptions

_LATITUDES = (-60, -30, 0, 30, 60)  # the edges between bands
_DISTANCES = (2, 5, 10, 15)  # degrees of arc
_SELDOM = 0.1  # a cell that is seen in fewer of the frames than this does not count as data


def hidden_cells(
    make: Callable[[Data], Trial],
    peers: Sequence[str | Peer],
    context: CaseContext,
    bands: str | None = None,
) -> Iterator[Row]:
    """Score `auto`, and then its peers: methods of tecfill by name, or those of `peers.py`.

    The median is asked for where the score is the absolute error, which it minimises. `bands`
    names an error bar of a global map whose coverage is wanted by latitude and by distance too.
    """
    trial = context.sized(make(context.data))
    auto = "auto" + " --set estimate=median" * (trial.metric == "MAE")
    methods = [auto + " --field-std" * (bands == "field_std")]
    methods += [peer for peer in peers if isinstance(peer, str)]
    for method, output in context.fills(trial.write(context.folder / "given.nc"), methods):
        row = {"method": method, "metric": trial.label, **trial.score(output)}
        if bands and "coverage_90" in row and not context.method:
            row["bands"] = _coverage_by_band(trial, output, bands)
        yield row
    for peer in peers:
        if isinstance(peer, Peer) and not context.method:
            filled = peer.fill(trial.given.astype(np.float64), trial.axes)
            yield {"method": peer.name, "metric": trial.label, **trial.score_values(filled)}


def _coverage_by_band(trial: Trial, output: Path, layer: str) -> dict[str, Any]:
    """Return the coverage of `layer`'s 90% interval by latitude and by distance from data.

    This shows whether error bars are right everywhere on a global map, and not only on average.
    """
    filled, std = (formats.read(output, ReadOptions(n)).values for n in (NAME, f"{NAME}_{layer}"))
    error, hidden = filled - trial.truth, np.isnan(trial.given)
    latitudes, longitudes = np.meshgrid(*(a.positions for a in trial.axes[1:]), indexing="ij")
    places = unit_vectors(latitudes, longitudes)
    chords = KDTree(places[1 - hidden.mean(0) > _SELDOM]).query(places)[0]
    arcs = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))

    def by_band(values: np.ndarray, edges: Sequence[int]) -> list[float | None]:
        bands = (hidden & (np.digitize(values, edges) == i) for i in range(len(edges) + 1))
        return [interval_coverage(error[each], std[each]) if each.any() else None for each in bands]

    by_latitude, by_distance = by_band(latitudes, _LATITUDES), by_band(arcs, _DISTANCES)
    return {"layer": layer, "latitude": by_latitude, "distance": by_distance}
