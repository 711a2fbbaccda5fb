"""Each candidate's estimate of its cost, against the work that it is counted to do."""

import subprocess
import sys

import numpy as np
import pytest

from tecfill.engine.auto.candidates import field_spectrum, low_rank, spectrum, tensor
from tecfill.engine.auto.folds import make_folds
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.baselines.tensor import lrtc_tnn
from tecfill.engine.gp import multiway
from tecfill.engine.gp.periodogram import Frequencies
from tests.problems import outages, problem_of, smooth_noise


def state_of(values, names):
    state = AutoState(problem_of(values.astype("f4"), names))
    state.folds = make_folds(state)
    return state


@pytest.fixture(scope="module")
def table():
    daily = 2 * np.sin(np.arange(480) * np.pi / 12)[:, None]
    truth = daily + smooth_noise((480, 16), (3, 1)) + 0.2 * smooth_noise((480, 16), 0.1, 1)
    columns = [outages(column, 12, 6, seed) for seed, column in enumerate(truth.T)]
    return state_of(np.column_stack(columns), "time station")


@pytest.fixture
def counted(monkeypatch):
    """Returns the mean of `work` over a fold and the final fill, summed over calls of `names`."""

    def count(kind, state, owner, names, work):
        assert kind.objection(state) is None
        done = []

        def counting(function):
            return lambda *arguments: done.append(work(*arguments)) or function(*arguments)

        for name in names:
            monkeypatch.setattr(owner, name, counting(getattr(owner, name)))
        candidate = kind(state)
        candidate.predict(state.folds[0])
        candidate.fill(Fold(state.problem))
        return sum(done) / 2

    return count


@pytest.mark.parametrize("columns", [1, 12])
def test_the_spectrum_is_priced_by_its_transforms(counted, table, columns):
    state = state_of(table.problem.values[:, :columns], "time station")
    count = counted(spectrum.Spectrum, state, Frequencies, ("forward", "backward"), lambda *_: 1)
    seconds = count * state.problem.values.size * spectrum._SECONDS_PER_CELL
    assert 0.5 < spectrum.Spectrum.cost(state) / seconds < 2


def test_the_field_spectrum_is_priced_by_its_transforms(counted):
    values = smooth_noise((50, 60), 2)
    values[10:22, 20:40] = np.nan
    state, kind = state_of(values, "y x"), field_spectrum.FieldSpectrum
    count = counted(
        kind, state, Frequencies, ("forward", "backward"), lambda f, _: np.prod(f.shape)
    )
    assert 0.5 < kind.cost(state) / (count * field_spectrum._SECONDS_PER_CELL) < 2


def test_multiway_is_priced_by_its_products(counted, table):
    def seconds(array, _):
        return array.size * tensor._product_seconds(array.shape)

    work = counted(tensor.Multiway, table, multiway, ["_along_every_axis"], seconds)
    assert 0.5 < tensor.Multiway.cost(table) / work < 2


def test_the_tensor_is_priced_by_its_iterations(counted, table):
    count = counted(tensor.Tensor, table, lrtc_tnn, ["shrink_beyond"], lambda *_: 1 / 3)
    assert 0.5 < tensor._ITERATIONS / count < 2


def test_low_rank_is_priced_by_its_sweeps(counted, table):
    def seconds(fit, values, *_):
        return low_rank._sweep_seconds(values.shape, fit.left.mean.shape[1])

    work = counted(low_rank.LowRank, table, low_rank, ["_sweep"], seconds)
    assert 0.5 < low_rank.LowRank.cost(table) / work < 2


def test_a_series_loads_neither_numba_nor_pandas(tmp_path):
    series = outages(smooth_noise((300, 1), 3), 5, 6)[:, 0]
    np.save(tmp_path / "in.npy", series)
    program = (
        "import atexit, sys; from tecfill.cli import main;"
        "atexit.register(lambda: print(sorted({'numba', 'pandas'} & set(sys.modules)))); main()"
    )
    command = [sys.executable, "-c", program, "complete", "in.npy", "-o", "out.npy"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
