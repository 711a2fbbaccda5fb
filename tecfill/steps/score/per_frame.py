"""What counts as a frame when scores are given frame by frame."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.field import Layout
from tecfill.formats.units import units_label
from tecfill.steps.score.metrics import frame_mean

_SPATIAL = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)


@dataclass(frozen=True, eq=False)
class FrameAxis:
    """Frames run along time; else along the first axis of a volume; else along the channels.

    A series, a matrix and a grey picture are one frame each.
    """

    layout: Layout

    @property
    def axis(self) -> int | None:
        """The axis that counts frames, or None if all is one frame."""
        roles = {i: axis.role for i, axis in enumerate(self.layout.axes) if axis.size > 1}
        others = [i for i in roles if roles[i] is not Role.CHANNEL]
        candidates = [i for i in roles if roles[i] is Role.TIME]
        candidates += others[:1] if len(others) > 2 else [i for i in roles if i not in others]
        return candidates[0] if candidates and len(roles) > 1 else None

    @property
    def picture_axes(self) -> list[int]:
        """The two axes of space that SSIM works on, or none."""
        spatial = [
            i
            for i, axis in enumerate(self.layout.axes)
            if axis.role in _SPATIAL and axis.size > 1 and i != self.axis
        ]
        return spatial[-2:] if len(spatial) > 1 else []

    def first(self, values: np.ndarray) -> np.ndarray:
        """A view with frames along the first axis, and the picture along the last two."""
        last = self.picture_axes
        middle = [i for i in range(values.ndim) if i != self.axis and i not in last]
        if self.axis is None:
            return values.transpose(*middle, *last)[None]
        return values.transpose(self.axis, *middle, *last)

    def describe(self) -> dict[str, Any]:
        """The keys of a report that say what was scored."""
        axis = None if self.axis is None else self.layout.axes[self.axis]
        times = axis.unix_seconds() if axis is not None and axis.role is Role.TIME else None
        return {
            "variable": self.layout.name,
            "units": units_label(self.layout.units),
            "frame_axis": None if axis is None else axis.name,
            "frame_times": None if times is None else times.tolist(),
        }


def summarise(overall: dict[str, float], per_frame: dict[str, np.ndarray]) -> dict[str, Any]:
    """The keys of a report that hold scores."""
    return {
        "overall": overall,
        "frame_mean": {key: asdict(frame_mean(values)) for key, values in per_frame.items()},
        "per_frame": {key: values.tolist() for key, values in per_frame.items()},
    }
