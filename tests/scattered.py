"""Simulated networks of stations that measure a known field, and files of their rows."""

import numpy as np
import pandas as pd

MIDNIGHT = pd.Timestamp("2024-03-01")
START = MIDNIGHT.timestamp()


def field(seconds, lat, lon):
    """A smooth wave that drifts over a region of about 10 x 10 degrees."""
    hours = (np.asarray(seconds) - START) / 3600
    return 30 + 1.5 * (lat - 45) + 4 * np.sin((lon - 10) / 3 - hours / 2) + hours


def network(stations=16, rows=40, offset=0.5, noise=0.2, seed=0):
    """Lines of sight around receivers, over three hours; and each receiver's true offset.

    The noise is five times as large at the horizon as at the zenith.
    """
    rng = np.random.default_rng(seed)
    number = np.repeat(np.arange(stations), rows)
    elevation, azimuth = rng.uniform(5, 90, len(number)), rng.uniform(0, 7, len(number))
    reach = (90 - elevation) / 25
    lat = rng.uniform(42, 48, stations)[number] + reach * np.cos(azimuth)
    lon = rng.uniform(7, 13, stations)[number] + reach * np.sin(azimuth)
    seconds = START + 30 * rng.integers(0, 361, len(number))
    offsets = rng.normal(0, offset, stations)
    errors = noise * (1 + 4 * (1 - elevation / 90) ** 3) * rng.standard_normal(len(number))
    table = {
        "time": pd.to_datetime(seconds, unit="s"),
        "station": [f"S{each:02}" for each in number],
        "elevation": elevation,
        "lat": lat,
        "lon": lon,
        "tec": field(seconds, lat, lon) + offsets[number] + errors,
    }
    return pd.DataFrame(table), offsets


def seconds_of(table):
    return (table.time - MIDNIGHT).dt.total_seconds().to_numpy() + START


def crossing(lat, lon, azimuth, elevation, height):
    """A pierce point and its obliquity, from a ray and a sphere in Cartesian coordinates."""
    lat, lon, azimuth, elevation = np.radians(np.broadcast_arrays(lat, lon, azimuth, elevation))
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon])
    level = np.sin(azimuth) * east + np.cos(azimuth) * np.cross(up, east, axis=0)
    ray, along = np.cos(elevation) * level + np.sin(elevation) * up, 6371 * np.sin(elevation)
    distance = np.sqrt(along**2 + (6371 + height) ** 2 - 6371**2) - along
    x, y, z = normal = (6371 * up + distance * ray) / (6371 + height)
    return (
        np.degrees(np.arctan2(z, np.hypot(x, y))),
        np.degrees(np.arctan2(y, x)),
        1 / (normal * ray).sum(0),
    )


def slant_network(stations=6, satellites=("G01", "G02", "G03", "E01", "E02", "E03"), seed=0):
    """Slant TEC on a shell at 350 km over four hours, with the truth in `vertical` and `bias`."""
    rng = np.random.default_rng(seed)
    shape = (stations, len(satellites), 24)
    station, satellite, step = np.indices(shape).reshape(3, -1)
    phase = step / 24 * 0.6 + rng.uniform(0, 0.4, len(satellites))[satellite]
    elevation = 12 + 70 * np.sin(np.pi * phase) * rng.uniform(0.6, 1, len(satellites))[satellite]
    places = rng.uniform([42, 7], [48, 13], (stations, 2))[station].T
    lat, lon, factor = crossing(*places, 60 * satellite + 120 * phase, elevation, 350)
    seconds, names = START + 600 * step, np.array(satellites)[satellite]
    bias = rng.normal(0, 25, (stations, 2))[station, np.char.startswith(names, "G").astype(int)]
    bias += rng.normal(0, 10, len(satellites))[satellite]
    vertical = field(seconds, lat, lon)
    return pd.DataFrame(
        {
            "time": pd.to_datetime(seconds, unit="s"),
            "station": [f"S{each}" for each in station],
            "satellite": names,
            "elevation": elevation,
            "lat": lat,
            "lon": lon,
            "stec": vertical * factor + bias + rng.normal(0, 0.2, len(bias)),
            "vertical": vertical,
            "bias": bias,
        }
    )
