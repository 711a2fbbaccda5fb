"""How stored-2/ was made: by release 2 itself, as record.py describes for release 1.

It holds what release 2 added: draws, tables with flag columns, maps from points, Zarr and GeoTIFF.
The maps are release 1's cut of the sample day. The station table and the points are simulated.
"""

import json
import shutil
import sys
from pathlib import Path

COMMIT = "84e3c05"
HERE = Path(__file__).resolve().parent
INPUTS = ("gappy.nc", "truth.nc")
# Each output, the command that writes it, and the variables that it must hold.
OUTPUTS = {
    "layers.nc": ("complete gappy.nc --draws 2 --field-std", "tec tec_std tec_field_std tec_flag"),
    "limited.nc": ("complete gappy.nc --method nearest --max-distance 1", "tec tec_flag"),
    "preset.nc": ("complete gappy.nc --method vista --preset paper", "tec"),
    "filled.zarr": ("complete gappy.nc --set effort=fast", "tec tec_std tec_flag"),
    "filled.tif": ("complete gappy.nc --method linear", ""),
    "table.csv": ("complete tower.csv --method linear --step 1h --flag-columns", "light"),
    "table.nc": ("complete tower.csv --var heat --covariate light", "heat heat_std"),
    "binned.nc": ("grid points.csv --cell 10 --step 2h", "tec"),
    "mapped.nc": ("complete points.csv --cell 10 --step 2h", "tec tec_std"),
}
SAMPLE = "sample mapped.nc --at points.csv"


def simulate_tables():
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(2)
    hours = np.arange(120)
    light = np.maximum(0, 600 * np.sin(hours * np.pi / 12)).round()
    columns = {"light": light, "heat": (8 + light / 90 + rng.normal(0, 0.3, 120)).round(2)}
    tower = pd.DataFrame(columns, pd.date_range("2022-06-01", periods=120, freq="h", name="time"))
    tower.mask(rng.random(tower.shape) < 0.1).drop(tower.index[50:53]).to_csv("tower.csv")

    lat, lon = rng.uniform(30, 60, 16).round(2), rng.uniform(-10, 40, 16).round(2)
    rows = [
        (f"2022-06-01T{hour:02}:00:00", f"S{i:02}", lat[i], lon[i], 40 - lat[i] / 2 + hour)
        for hour in range(0, 8, 2)
        for i in range(16)
    ]
    points = pd.DataFrame(rows, columns=["time", "station", "lat", "lon", "tec"])
    points.tec = (points.tec + rng.normal(0, 0.2, len(points))).round(2)
    points.to_csv("points.csv", index=False)


def record(release):
    import interface
    import numpy as np

    import tecfill

    assert Path(tecfill.__file__).is_relative_to(release)
    for name in INPUTS:
        shutil.copy(HERE / "stored" / name, name)
    simulate_tables()
    Path("reports").mkdir()
    values = {}
    for name, (line, variables) in OUTPUTS.items():
        result = interface.run(f"{line} -o {name} --report reports/{name}.json")
        assert result.exit_code == 0, result.stderr
        for variable in variables.split():
            values[f"{name} {variable}"] = tecfill.read(name, variable).values
    assert interface.run(f"{SAMPLE} -o sampled.csv").exit_code == 0
    values["filled.tif "] = tecfill.read("filled.tif").values
    gappy = tecfill.read("gappy.nc")
    older = json.loads((HERE / "stored/interface.json").read_text())["methods"]
    fills = {
        method: tecfill.complete(gappy, method).values[np.isnan(gappy.values)]
        for method in sorted(interface.methods().keys() - older.keys())
    }
    np.savez_compressed("values.npz", **values)
    np.savez_compressed("fills.npz", **fills)
    parts = {part: getattr(interface, part)() for part in ("commands", "methods", "python")}
    Path("interface.json").write_text(json.dumps(parts) + "\n")
    for name in INPUTS:
        Path(name).unlink()


if __name__ == "__main__":
    from record import main

    record(Path(sys.argv[1])) if sys.argv[1:] else main(COMMIT, HERE / "stored-2", __file__)
