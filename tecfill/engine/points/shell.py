"""The geometry of a line of sight through the ionosphere, taken as a thin spherical shell.

This is the single-layer model of IONEX (Schaer, Gurtner and Feltens, 1998), whose mapping function
is called COSZ there. The receiver stands on a spherical Earth. Angles are in degrees, and the
shell's height is in kilometres.
"""

from __future__ import annotations

import numpy as np

EARTH_RADIUS = 6371.0  # km
_DELAY_PER_TECU = 40.308e16  # metres times hertz squared: e^2 / (8 pi^2 epsilon_0 m), per TECU


def obliquity(elevation: np.ndarray, height: float) -> np.ndarray:
    """Return slant over vertical TEC, the secant of the zenith angle at the shell.

    >>> obliquity(np.array([90, 30, 0]), 450).round(2).tolist()
    [1.0, 1.7, 2.8]
    """
    return 1 / np.sqrt(1 - _sine_at_shell(elevation, height) ** 2)


def pierce_point(
    lat: np.ndarray, lon: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitude and longitude at which a receiver's line of sight crosses the shell.

    Azimuth runs clockwise from north. Longitudes come back between -180 and 180, and are right
    also for a line that passes over a pole.
    """
    arc = np.radians(90 - elevation) - np.arcsin(_sine_at_shell(elevation, height))
    up, north = np.cos(arc), np.sin(arc) * np.cos(np.radians(azimuth))
    east = np.sin(arc) * np.sin(np.radians(azimuth))
    sine, cosine = np.sin(np.radians(lat)), np.cos(np.radians(lat))
    polar, outward = up * sine + north * cosine, up * cosine - north * sine
    latitude = np.degrees(np.arctan2(polar, np.hypot(outward, east)))
    return latitude, (lon + np.degrees(np.arctan2(east, outward)) + 180) % 360 - 180


def delay_per_tecu(frequency: float) -> float:
    """Return the first-order group delay of one TECU, in metres, at `frequency` hertz.

    >>> round(delay_per_tecu(1575.42e6), 4)
    0.1624
    """
    return _DELAY_PER_TECU / frequency**2


def _sine_at_shell(elevation: np.ndarray, height: float) -> np.ndarray:
    return EARTH_RADIUS / (EARTH_RADIUS + height) * np.cos(np.radians(elevation))
