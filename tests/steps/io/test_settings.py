from dataclasses import dataclass

import numpy as np
import pytest

from tecfill.cli.parameter_files import read_parameter_file
from tecfill.engine.parameters import parameter
from tecfill.engine.registry import METHODS, Method
from tecfill.errors import DataError, UsageError
from tecfill.runtime import resources
from tecfill.steps.io import settings
from tecfill.steps.io.reports import to_json, write_report


@dataclass(frozen=True)
class Parameters:
    weight: float = parameter(1.0, "a weight", above=0, maximum=10)
    rank: int | None = parameter(None, "a rank", minimum=1)
    lengths: tuple[float, ...] = parameter((1.0,), "lengths")
    solver: str = parameter("admm", "a solver", choices=("admm", "als"))
    shrink: bool = parameter(False, "a switch")


@pytest.fixture
def check(monkeypatch):
    monkeypatch.setattr(Method, "parameters", Parameters)
    return lambda *words: settings.check_parameters("vista", settings.parse_assignments(words))


def test_text_becomes_the_declared_types(check):
    found = check("weight=1e-2", "rank=1e2", "lengths=3, 4", "solver=ALS", "shrink=no")
    assert list(found.values()) == [0.01, 100, (3.0, 4.0), "als", False]
    assert type(found["rank"]) is int and check("rank=auto") == {"rank": None}


@pytest.mark.parametrize(
    "word",
    [
        "weight=0",
        "weight=11",
        "weight=nan",
        "weight=auto",
        "rank=2.5",
        "rank=0",
        "solver=x",
        "shrink=2",
        "lengths=1,a",
    ],
)
def test_bad_values_are_refused_by_name(check, word):
    with pytest.raises(UsageError, match="{} is '{}', but must be".format(*word.split("="))):
        check(word)


def test_a_misspelt_name_gets_a_hint(check):
    with pytest.raises(UsageError, match="Did you mean weight"):
        check("wieght=1")


@pytest.mark.parametrize("method", METHODS)
def test_defaults_survive_a_listing_and_a_parameter_file(tmp_path, method):
    defaults = METHODS[method].parameters()
    listed = {key: each.default_text for key, each in settings.declared(method).items()}
    assert settings.Recipe(method, listed).method_parameters() == defaults
    write_report(tmp_path / "p.json", settings.Recipe(method).as_settings())
    saved = read_parameter_file(tmp_path / "p.json").parameters_for(method)
    assert settings.Recipe(method, saved).method_parameters() == defaults


@pytest.mark.parametrize(
    "text", ["", "[]", '{"parameters": 3}', '{"sed": 1}', '{"schema_version": 9}']
)
def test_a_bad_parameter_file_is_refused(tmp_path, text):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(DataError, match=r"p\.json"):
        read_parameter_file(tmp_path / "p.json")


def test_json_is_strict():
    text = to_json({"a": np.float32([1, np.nan]), "b": (np.int64(2), -np.inf, np.True_)})
    assert "".join(text.split()) == '{"a":[1.0,null],"b":[2,null,true]}'


@pytest.mark.parametrize(
    "groups, files",
    [
        ("0::/job/step", {"job/memory.max": "5000000", "job/step/memory.max": "max",
                          "job/cpu.max": "100000 100000", "cpu.max": "max 100000"}),
        ("4:memory:/job\n2:cpu,cpuacct:/job", {"memory/job/memory.limit_in_bytes": "5000000",
         "cpu/job/cpu.cfs_quota_us": "50000", "cpu/job/cpu.cfs_period_us": "100000"}),
    ],
)  # fmt: skip
def test_cgroups_set_the_default_limits(tmp_path, monkeypatch, groups, files):
    for name, text in {"cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("TECFILL_THREADS", raising=False)
    assert (resources.default_memory(), resources.default_threads()) == (5_000_000, 1)
    monkeypatch.setenv("TECFILL_THREADS", "3")
    assert resources.default_threads() == 3
