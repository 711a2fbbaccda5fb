"""The magnetic dip equator, from a few of the field's coefficients and with no optional package."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

# IGRF-13 for 2020 (Alken et al. 2021) to degree 4, in nT: (degree, order) -> (g, h). That puts the
# equator within about two degrees, and it drifts by as much in a decade, so the date is ignored.
_GAUSS = {
    (1, 0): (-29404.8, 0.0), (1, 1): (-1450.9, 4652.5),
    (2, 0): (-2499.6, 0.0), (2, 1): (2982.0, -2991.6), (2, 2): (1677.0, -734.6),
    (3, 0): (1363.2, 0.0), (3, 1): (-2381.2, -82.1), (3, 2): (1236.2, 241.9),
    (3, 3): (525.7, -543.4),
    (4, 0): (903.0, 0.0), (4, 1): (809.5, 281.9), (4, 2): (86.3, -158.4),
    (4, 3): (-309.4, 199.7), (4, 4): (48.0, -349.7),
}  # fmt: skip
_HEIGHT = 6371 / (6371 + 400)  # the Earth's radius over that of the F layer


@cache
def dip_equator() -> tuple[np.ndarray, np.ndarray]:
    """Return longitudes and, at each, the latitude where the magnetic field is horizontal."""
    lon, lat = np.arange(-180.0, 181, 3), np.arange(-25.0, 26)
    downward = np.zeros((len(lon), len(lat)))
    for (n, m), (g, h) in _GAUSS.items():
        schmidt = (-1) ** m * np.sqrt((2 - (m == 0)) / special.poch(n - m + 1, 2 * m))
        legendre = schmidt * special.lpmv(m, n, np.sin(np.radians(lat)))
        wave = g * np.cos(m * np.radians(lon)) + h * np.sin(m * np.radians(lon))
        downward -= (n + 1) * _HEIGHT ** (n + 2) * np.outer(wave, legendre)
    return lon, np.array([np.interp(0, column, lat) for column in downward])


def dip_latitude(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Return degrees north of the dip equator, along which the ionosphere's two crests lie.

    The correction fades towards the poles, so that they remain single points.
    """
    return lat - np.interp(lon, *dip_equator(), period=360) * np.cos(np.radians(lat))
