"""How stored/ was made: by release 1 itself, from a cut of the sample day.

Run `python tests/release/record.py` in a clone that has the commit. Release 1 is unpacked into a
temporary folder and does all the writing, so the files stand for those that users already have.
The sample day's credit is in sample_data/README.md.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

COMMIT = "f6aa010"
HERE = Path(__file__).resolve().parent
CUT = (slice(0, 96, 12), slice(2, None, 6), slice(0, 72, 6))  # 8 maps of 12 x 12, still global
RECORDS = ("nc", "h5", "19i", "npz", "mat", "npy", "tif", "nii.gz", "y4m")
FRAMES = ("png", "bmp", "tif", "csv")
REPORTS = {
    "complete": "complete gappy.nc -o out.nc --method vista --set temporal_weight=0.1",
    "auto": "complete gappy.nc -o out.nc",
    "evaluate": "evaluate filled.nc --truth truth.nc --masked gappy.nc",
    "compare": "compare gappy.nc --method linear --method nearest",
    "mask": "mask truth.nc -o out.nc --pattern random --share 0.4 --seed 3",
    "sh-fit": "sh-fit gappy.nc -o out.nc --degree 3",
    "batch": "batch gappy.nc --out-dir batch --method linear",
}


def main(commit, stored, script):
    """Unpack `commit`, and run `script` with it in the emptied folder `stored`."""
    shutil.rmtree(stored, ignore_errors=True)
    stored.mkdir()
    with tempfile.TemporaryDirectory() as release:
        archive = ["git", "-C", HERE.parents[1], "archive", commit, "tecfill", "sample_data"]
        tar = subprocess.run(archive, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", release], input=tar, check=True)
        environment = os.environ | {"PYTHONPATH": release, "TECFILL_THREADS": "1"}
        command = [sys.executable, "-B", Path(script).resolve(), release]
        subprocess.run(command, cwd=stored, env=environment, check=True)


def record(release):
    import interface
    import numpy as np

    import tecfill

    def run(line):
        result = interface.run(line)
        assert result.exit_code == 0, result.stderr
        return result.stdout

    assert Path(tecfill.__file__).is_relative_to(release)
    day = tecfill.read(release / "sample_data/tec_truth.nc")
    axes = tuple(axis.take(part) for axis, part in zip(day.axes, CUT, strict=True))
    truth = tecfill.Field(day.values[CUT], replace(day.layout, axes=axes, origin=None))
    tecfill.write("truth.nc", truth)
    run(REPORTS["mask"].replace("out.nc", "gappy.nc"))
    gappy = tecfill.read("gappy.nc")
    filled = tecfill.complete(gappy)
    for extension in RECORDS:
        tecfill.write(f"filled.{extension}", filled)
    for extension in FRAMES:
        tecfill.write(f"frame.{extension}", filled.values[0].round(1))

    written = sorted(path.name for path in Path().iterdir())
    np.savez_compressed("values.npz", **{name: tecfill.read(name).values for name in written})
    descriptions = {name: json.loads(run(f"info {name} --json"))["variables"] for name in written}

    gaps, fills = np.isnan(gappy.values), {}
    for method in set(interface.methods()) - {"auto"}:
        fills[method] = tecfill.complete(gappy, method).values[gaps]
    Path("reports").mkdir()
    for name, line in REPORTS.items():
        run(f"{line} --report reports/{name}.json")
        if name in ("complete", "sh-fit"):
            fills[f"{name} report"] = tecfill.read("out.nc", "tec").values[gaps]
    Path("out.nc").unlink()
    np.savez_compressed("fills.npz", **dict(sorted(fills.items())))

    parts = {part: getattr(interface, part)() for part in ("commands", "methods", "python")}
    Path("interface.json").write_text(json.dumps(parts) + "\n")
    Path("descriptions.json").write_text(json.dumps(descriptions) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1])) if sys.argv[1:] else main(COMMIT, HERE / "stored", __file__)
