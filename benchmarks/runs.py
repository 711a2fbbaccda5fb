"""Timed runs of tecfill and its peers, on equal terms.

Both sides get the same threads, and start as new processes with their input in the page cache.
tecfill first fills a small input of the same kind, untimed, so that its loops are compiled as
they are for any run but the first after installing.
"""

from __future__ import annotations

import json
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import commands, inputs, other_trials, tec_trials, varied_trials
from benchmarks.trial import Data, Trial, Unavailable
from tecfill import formats
from tecfill.engine.papers.vista import Parameters, solvers
from tecfill.engine.papers.vista.pipeline import Pipeline
from tecfill.engine.problem import Problem

Run = dict[str, Any]
_SMALL_POSITIONS = 24
# Real files of an everyday size. All but the traffic are cases of `cases.py`.
EVERYDAY: dict[str, Callable[[Data], Trial]] = {
    "Japan": tec_trials.japan,
    "the Alboran Sea": other_trials.sea_temperature,
    "traffic": other_trials.abilene,
    "CO2": other_trials.carbon_dioxide,
    "PM2.5": other_trials.air_quality,
    "the metro": other_trials.metro,
    "lost frames": other_trials.lost_frames,
    "sea level": varied_trials.tide,
    "rivers": varied_trials.rivers,
    "Landsat": varied_trials.landsat,
    "the ECG": varied_trials.electrocardiogram,
    "motion capture": varied_trials.motion_capture,
}
_WARM_UP = ("the Alboran Sea", "CO2", "Landsat", "lost frames")  # these call most compiled loops


class Runs:
    """The timed runs, each made once in a `round` of a `benchmark`, and kept by name in `done`.

    Benchmarks share no run: a machine's speed drifts, so the two sides of a ratio must be close in
    time. `old` is the command of release 0.2, if there is one.
    """

    def __init__(
        self,
        folder: Path,
        size: inputs.Size,
        data: Path | None,
        threads: int,
        old: Sequence[str] = (),
    ) -> None:
        self.size, self.threads, self.round, self.benchmark = size, threads, 0, ""
        self.done: dict[str, list[Run]] = {}
        self._folder, self._data = folder.resolve(), Data(data)
        self._old, self._is_warm = old, False
        self._inputs: dict[tuple[str, inputs.Size], tuple[list[Any], Trial | None]] = {}

    @cached_property
    def coverage(self) -> tuple[str, np.ndarray]:
        """The name and the 181 x 360 mask of the coverage that the simulated maps have."""
        try:
            return "Madrigal's", tec_trials.madrigal_coverage(self._data)
        except Unavailable:
            return "land", inputs.land_coverage()

    def tecfill(self, method: str, source: str, *flags: str, threads: int | None = None) -> Run:
        """Time `tecfill complete`, from starting Python to the written file and report."""
        output, report = self._folder / "filled.nc", self._folder / "report.json"
        flags = (*flags, "--threads", str(threads or self.threads))
        name = " ".join([f"{self.benchmark}:", method, source, *flags])
        options = ["-o", output, "--method", method, "--report", report, *flags]

        def run() -> Run:
            arguments, trial = self._input(source, self.size)
            if name not in self.done and self.size is not inputs.SMOKE:
                commands.tecfill("complete", *self._input(source, inputs.SMOKE)[0], *options, "-q")
            measured: Run = {"seconds": commands.tecfill("complete", *arguments, *options)}
            reported = json.loads(report.read_text())
            measured["peak_mb"] = reported["peak_memory_bytes"] / 1e6
            measured["stages"] = reported["seconds"]
            measured["solves"] = len(reported["solves"])
            measured["cells"] = sum(reported["counts"].values())
            return measured | self._scored(trial, output)

        return self._once(name, run)

    def old_and_new(self, source: str, compiled: bool = True) -> tuple[Run, Run]:
        """Time release 0.2's `auto` and then this one's, with their loops `compiled` or not."""
        if not self._old:
            raise Unavailable("it needs the command of release 0.2 as --old")

        def run(is_old: bool, source: str, size: inputs.Size) -> Run:
            (arguments, trial), output = self._input(source, size), self._folder / "filled.nc"
            words = ["complete", *arguments, "-o", output, "--threads", self.threads, "-q"]
            # The old command runs elsewhere, or `python -m tecfill` would find this clone.
            command, folder = (self._old, self._folder) if is_old else (commands.TECFILL, None)
            with tempfile.TemporaryDirectory(dir=self._folder) as empty:
                variables = {} if compiled else {"NUMBA_CACHE_DIR": empty}
                seconds = commands.timed(*command, *words, folder=folder, variables=variables)
            return {"seconds": seconds} | self._scored(trial, output)

        if compiled and not self._is_warm and self.size is not inputs.SMOKE:
            for is_old, name in product((True, False), _WARM_UP):
                run(is_old, name, inputs.SMOKE)
            self._is_warm = True
        name = f"{self.benchmark}: {source}"
        old = self._once(f"{name}, release 0.2", partial(run, True, source, self.size))
        return old, self._once(name, partial(run, False, source, self.size))

    def cdo(self, source: str) -> Run:
        """Time `cdo setmisstodis`, a weighted mean of the four nearest observations."""
        if shutil.which("cdo") is None:
            raise Unavailable("cdo is not installed (Debian: apt-get install cdo)")
        output = self._folder / "cdo.nc"

        def run() -> Run:
            (path, *_), trial = self._input(source, self.size)
            seconds = commands.timed("cdo", "-s", "-P", self.threads, "setmisstodis", path, output)
            return {"seconds": seconds} | self._scored(trial, output)

        return self._once(f"{self.benchmark}: cdo setmisstodis {source}", run)

    def tensorly(self, source: str) -> Run:
        """Time TensorLy's masked CP decomposition of rank 60."""
        if find_spec("tensorly") is None:
            raise Unavailable("tensorly is not installed")
        output = self._folder / "tensorly.nc"

        def run() -> Run:
            (path, *_), trial = self._input(source, self.size)
            arguments = (path, output, self.threads, self.size.peer_iterations)
            seconds = commands.timed(sys.executable, "-m", "benchmarks.masked_cp", *arguments)
            return {"seconds": seconds} | self._scored(trial, output)

        return self._once(f"{self.benchmark}: masked CP {source}", run)

    def solver(self, name: str, start: str) -> Run:
        """Time one of VISTA's solvers alone, on one thread, since the paper's can use no more.

        A "warm" start is the data with spherical harmonics in its gaps. A "cold" one is zeros for
        ADMM, and for Algorithm 1 the random factors of its first step.
        """

        def run() -> Run:
            trial, parameters = self._trial("oceans", self.size), Parameters()
            most = parameters.max_iterations
            with threadpool_limits(1):
                objective, guess = Pipeline(
                    Problem(trial.given, trial.axes), parameters
                ).build_objective()
                began, processor = time.perf_counter(), time.process_time()
                if name == "als":
                    factors = solvers.FrameFactors(
                        objective, None, 0, guess if start == "warm" else None
                    )
                    found = solvers.minimise_by_als(factors, solvers.ALS_TOLERANCE, most)
                else:
                    first = guess if start == "warm" else np.zeros_like(guess)
                    found = solvers.minimise_by_admm(
                        objective, first, solvers.ADMM_TOLERANCE, most, 1
                    )
                return {
                    "seconds": time.perf_counter() - began,
                    "cpu_seconds": time.process_time() - processor,
                    "iterations": found.iterations,
                    "objective": objective.value(found.frames),
                }

        return self._once(f"vista's solver {name}, {start}", run)

    def _once(self, name: str, run: Callable[[], Run]) -> Run:
        if len(self.done.get(name, ())) <= self.round:
            measured = run()
            self.done.setdefault(name, []).append(measured)
            numbers = {k: v for k, v in measured.items() if not isinstance(v, dict)}
            listed = (f"{key} {value:.4g}" for key, value in numbers.items())
            print(f"  ran {name}: {', '.join(listed)}", flush=True)
        return self.done[name][self.round]

    @staticmethod
    def _scored(trial: Trial | None, output: Path) -> Run:
        scores = {"error": trial.score(output)["value"]} if trial else {}
        output.unlink()
        return scores

    def _input(self, name: str, size: inputs.Size) -> tuple[list[Any], Trial | None]:
        """Write an input once, and return its command-line arguments and its trial, if any."""
        if (name, size) not in self._inputs:
            suffix = "hdf5" if name in ("madrigal", "sights") else "nc"
            path = self._folder / f"{name}-{size.frames}.{suffix}"
            coverage = self.coverage[1]
            writers: dict[str, Callable[[], object]] = {
                "day": partial(inputs.write_days, path, size, 1, coverage),
                "days": partial(inputs.write_days, path, size, size.days, coverage),
                "madrigal": partial(inputs.write_madrigal_table, path, size, coverage),
                "sights": partial(inputs.write_lines_of_sight, path, size, coverage),
            }
            if name in writers:
                writers[name]()
                self._inputs[name, size] = [path], None
            else:
                trial = self._trial(name, size)
                self._inputs[name, size] = trial.write(path), trial
        return self._inputs[name, size]

    def _trial(self, name: str, size: inputs.Size) -> Trial:
        if name in inputs.LARGE_FIELDS:
            truth, clouds, axes = inputs.large_field(name, size)
            return Trial.hiding(clouds, truth, axes, "RMSE")
        if name == "colour":
            video = inputs.colour_video(size)
            return other_trials.scattered(video, "frame y x channel", 0.1, "PSNR")
        makers: dict[str, Callable[[Data], Trial]] = {
            **EVERYDAY,
            "oceans": lambda _: tec_trials.covered(formats.read(inputs.SAMPLE), self.coverage[1]),
            "suzie": other_trials.suzie,
            "barbara": partial(other_trials.picture, "barbara_256.bmp"),
        }
        trial = makers[name](self._data)
        return trial.thinned(_SMALL_POSITIONS) if size is inputs.SMOKE else trial
