"""The keywords of the Python functions follow the declared options, and names are checked."""

import inspect
import typing

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tecfill
from tecfill.engine.registry import METHODS
from tecfill.formats.read_options import ReadOptions
from tecfill.options import settings_of
from tecfill.steps.io.settings import Recipe, Selection
from tecfill.steps.score.method_choice import ValidationOptions
from tests import runs

pytestmark = pytest.mark.filterwarnings("ignore::tecfill.TecfillWarning")
DAYS = pd.date_range("2021-03-01", periods=4, name="time")
FRAME = pd.DataFrame({"level": [0.5, np.nan, 3, 4], "quality": [0, 0, 0, 2]}, DAYS)
DATASET = FRAME.to_xarray()
INPUTS = {
    "list": FRAME.level.tolist(),
    "Series": FRAME.level,
    "DataFrame": FRAME,
    "DataArray": DATASET.set_coords("quality").level,
    "Dataset": DATASET.set_coords("quality"),
    "Completion": tecfill.complete(DATASET.level, "linear"),
}
MISTYPED = {"where": "qualty<=1", "domain": "see", "holes": "hols", "covariates": "rian"}
RENAMED = {"missing_values": "missing_value", "columns": "column"}


@pytest.mark.parametrize(
    "function, declaring",
    [
        (tecfill.complete, Recipe),
        (tecfill.complete, Selection),
        (typing.get_overloads(tecfill.complete)[-1], Recipe),
        (typing.get_overloads(tecfill.complete)[-1], Selection),
        (tecfill.compare, Selection),
        (tecfill.compare, ValidationOptions),
        (tecfill.read, ReadOptions),
    ],
)
def test_every_declared_option_is_a_keyword_with_its_default(function, declaring):
    keywords = inspect.signature(function).parameters
    for name, setting in settings_of(declaring).items():
        if setting.about.saved and (declaring, name) != (ValidationOptions, "preset"):
            assert keywords[RENAMED.get(name, name)].default == setting.default, name


@pytest.mark.parametrize("name", [name for name in tecfill.__all__ if name.islower()])
def test_a_docstring_explains_every_parameter_and_has_an_example(name):
    function = getattr(tecfill, name)
    lines = inspect.getdoc(function).splitlines()
    terms = [line.split(" : ")[0].lstrip("*") for line in lines if not line.startswith(" ")]
    explained = {word for term in terms for word in term.split(", ")}
    assert {*inspect.signature(function).parameters, "Examples"} <= explained


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("keyword", [*MISTYPED, "var"])
def test_a_mistyped_name_is_refused_in_memory(kind, keyword):
    text = MISTYPED.get(keyword, "levle")
    with pytest.raises(tecfill.TecfillError, match=text.removesuffix("<=1")):
        tecfill.complete(INPUTS[kind], "linear", **{keyword: text})


@pytest.mark.parametrize(
    "extension", ["nc", "h5", "npy", "npz", "mat", "csv", "tif", "png", "nii", "inx", "asc"]
)
def test_a_mistyped_name_is_refused_in_files(tmp_path, extension):
    coords = {"time": DAYS[:2], "lat": [5.0, 0, -5], "lon": [0.0, 5, 10, 15, 20]}
    maps = xr.DataArray(np.arange(30.0).reshape(2, 3, 5), coords, name="tec")
    source = tmp_path / f"in.{extension}"
    tecfill.write(source, maps if extension == "inx" else maps[0].drop_vars("time"))
    for option in (["--where", "qualty<=1"], ["--covariate", "qualty"], ["--domain", "qualty"]):
        words = ["complete", source, "-o", tmp_path / "out.nc", "--method", "nearest", *option]
        assert "qualty" in runs.tecfill(*words, status=1).stderr


@pytest.mark.parametrize("kind", ["DataFrame", "DataArray", "Dataset"])
def test_a_right_name_is_found(kind):
    result = tecfill.complete(INPUTS[kind], "nearest", var="level", where="quality<=1")
    assert result.flags.tolist() == [0, 1, 0, 1] and result.values[-1] == 3


def test_a_mask_may_be_a_file(tmp_path):
    np.save(tmp_path / "holes.npy", [0, 1, 0])
    result = tecfill.complete([1, 50, 3], "linear", holes=tmp_path / "holes.npy")
    assert_allclose(result.values, [1, 2, 3])


def test_a_filled_dataset_still_has_one_variable_to_choose():
    filled = DATASET[["level"]].assign(level_draws=DATASET.level.expand_dims(draw=2))
    assert tecfill.complete(filled, "linear").layout.name == "level"


def test_several_variables_are_masked_and_compared():
    wave = np.sin(np.arange(60) / 5)
    dataset = xr.Dataset({"a": ("time", wave), "b": ("time", -wave), "c": ("time", wave)})
    gappy = tecfill.mask(dataset, "random", var=["a", "b"], share=0.2)
    assert [bool(gappy[name].isnull().any()) for name in "abc"] == [True, True, False]
    assert_array_equal(gappy.a, tecfill.mask(dataset.a, "random", share=0.2))
    assert tecfill.compare(gappy, "linear", var=["b", "a"], folds=1)["variable"] == "b"


def test_a_parameter_may_follow_the_methods_name():
    cube = np.arange(60.0).reshape(3, 4, 5)
    assert tecfill.complete(cube, "tmac:kind=mri", kind="plain").parameters["kind"] == "mri"


def test_an_option_for_files_is_called_that():
    with pytest.raises(tecfill.UsageError, match="tecfill complete --window"):
        tecfill.complete([1, 2], "linear", window=100)


@pytest.mark.parametrize(
    "name, value", [("seed", -1), ("median_filter", 4), ("period", 1.5), ("max_distance", "nan")]
)
def test_the_shell_and_python_refuse_the_same_values(name, value):
    with pytest.raises(tecfill.UsageError, match=f"{name} is .*, but must be") as refusal:
        tecfill.complete([1, 2], "linear", **{name: value})
    option = f"--{name.replace('_', '-')}={value}"
    said = runs.tecfill("complete", "in.nc", "-o", "out.nc", option, status=2).stderr
    assert str(refusal.value).split("but must be")[1] in said


def test_methods_says_what_the_command_says():
    assert list(tecfill.methods()) == list(METHODS)
    assert f"{tecfill.methods('vista')}\n" == runs.tecfill("methods", "vista").stdout
