"""Every option, parameter and Python name of each release can still be used as it was."""

from pathlib import Path

import pytest

from tests import runs
from tests.release import interface


@pytest.fixture(params=["stored", "stored-2"], ids=["release 1", "release 2"])
def promised(request):
    return runs.read_json(Path(__file__).parent / request.param / "interface.json")


def test_every_option_takes_what_it_took(promised):
    now = interface.commands()
    for command, options in promised["commands"].items():
        for spelling, old in options.items():
            new = now[command][spelling]
            assert new["values"] == old["values"] and new["repeats"] >= old["repeats"], spelling
            assert set(old["choices"]) <= set(new["choices"] or old["choices"]), spelling
        required = {spelling for spelling, new in now[command].items() if new["required"]}
        assert required <= {spelling for spelling, old in options.items() if old["required"]}


def test_every_method_has_its_parameters(promised):
    now = interface.methods()
    for method, parameters in promised["methods"].items():
        assert set(parameters) <= set(now[method]), method


def test_every_python_name_is_called_as_before(promised):
    now = interface.python()
    for name, old in promised["python"].items():
        assert set(old["members"]) <= set(now[name]["members"]), name
        new = {each[0]: (place, *each[1:]) for place, each in enumerate(now[name]["parameters"])}
        for place, (parameter, kind, default) in enumerate(old["parameters"]):
            new_place, new_kind, new_default = new.pop(parameter)
            assert kind != "POSITIONAL_OR_KEYWORD" or (new_place, new_kind) == (place, kind), name
            assert default is None or new_default == default, (name, parameter)
        assert all(default or "VAR_" in kind for _, kind, default in new.values()), name
