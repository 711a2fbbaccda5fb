"""Colour scales: one each for values, deviations and errors, shared by all panels and frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, Normalize, TwoSlopeNorm

from tecfill.errors import UsageError
from tecfill.field import Layout
from tecfill.steps.plot.figures import quantity, with_units
from tecfill.steps.plot.panels import Panel
from tecfill.steps.plot.request import PlotRequest
from tecfill.steps.plot.view import View

_SPREADS = {"std": "Standard deviation", "error": "Error", "difference": "Difference"}
_GAP_COLOUR = "0.82"
_TAIL = 0.1  # percent at each end that may lie beyond the scale, so that spikes do not set it
_SAMPLE = 10**6


@dataclass(frozen=True, eq=False)
class ColourScale:
    """A colour map with its limits. `label` is None for no bar; `extend` names exceeded ends."""

    colormap: Colormap
    norm: Normalize
    label: str | None
    extend: str


def scales_for(
    panels: Sequence[Panel], view: View, request: PlotRequest, picture: bool
) -> list[ColourScale]:
    """Return each panel's colour scale. Panels that share a scale get the same object."""
    groups = [panel.kind if panel.kind in _SPREADS else "values" for panel in panels]
    scales = {}
    for group in dict.fromkeys(groups):
        arrays = [p.values for p, own in zip(panels, groups, strict=True) if own == group]
        sample = np.concatenate([_sample(array) for array in arrays])
        if group == "values":
            own = replace(request, limits=None) if "difference" in groups else request
            scales[group] = _for_values(sample, view.layout, own, picture, view.is_colour)
        else:
            signed = group != "std" and not view.is_colour
            is_alone = "values" not in groups and group == groups[0]
            limits = request.limits if is_alone or group == "difference" else None
            scales[group] = _for_spread(sample, view.layout, group, signed, limits)
    return [scales[group] for group in groups]


def _sample(array: np.ndarray) -> np.ndarray:
    values = array[np.isfinite(array)]
    return values if values.size <= _SAMPLE else np.random.default_rng(0).choice(values, _SAMPLE)


def _for_values(
    sample: np.ndarray, layout: Layout, request: PlotRequest, picture: bool, colour: bool
) -> ColourScale:
    """Choose the scale of observed, filled and true values, ignoring the extreme 0.1%."""
    low, high = np.percentile(sample, [_TAIL, 100 - _TAIL]) if sample.size else (0, 1)
    eight_bits = picture and layout.bounds == (0, 255)
    if eight_bits:
        low, high = 0, 255
    elif picture and low >= 0 and colour:
        low = 0
    name = request.colormap or ("gray" if picture else "viridis")
    if name not in colormaps:
        close = ", ".join(get_close_matches(name, list(colormaps))) or "viridis or cividis"
        raise UsageError(f"--colormap {name!r} is not one of matplotlib's. Try {close}.")
    colormap = colormaps[name].with_extremes(bad="black" if name == "gray" else _GAP_COLOUR)
    plain = colour or (eight_bits and not request.colormap and not request.limits)
    label = None if plain else with_units(quantity(layout), layout.units)
    low, high = request.limits or (low, high)
    return _scale(colormap, low, high, label, sample)


def _for_spread(
    sample: np.ndarray, layout: Layout, group: str, signed: bool, limits: tuple[float, float] | None
) -> ColourScale:
    nonzero = np.abs(sample[sample != 0])  # observed cells have no error, and may be nearly all
    high = float(np.percentile(nonzero, 100 - 5 * _TAIL)) if nonzero.size else 1.0
    colormap = colormaps["RdBu_r" if signed else "magma_r"].with_extremes(bad=_GAP_COLOUR)
    name = _SPREADS[group] if signed or group == "std" else "RMS over colours"
    low, high = limits or (-high if signed else 0, high)
    scale = _scale(colormap, low, high, with_units(name, layout.units), sample)
    is_lopsided = signed and low < 0 < high and low != -high  # white must still mean zero
    return replace(scale, norm=TwoSlopeNorm(0, low, high)) if is_lopsided else scale


def _scale(
    colormap: Colormap, low: float, high: float, label: str | None, sample: np.ndarray
) -> ColourScale:
    if low == high:  # constant data
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    extend = ("neither", "min", "max", "both")[(sample < low).any() + 2 * (sample > high).any()]
    return ColourScale(colormap, Normalize(low, high), label, extend)
