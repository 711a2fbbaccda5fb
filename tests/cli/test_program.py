"""Help, shell completion and the generated reference."""

import subprocess
import sys
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete

from docs.generate_commands import render
from tecfill import __version__
from tecfill.cli import COMMANDS, program
from tecfill.engine.registry import METHODS
from tests.runs import tecfill

ROOT = Path(__file__).parents[2]


def test_help_imports_no_numerical_library():
    code = """
import sys
from tecfill.cli import COMMANDS, program
for words in [[], *([name] for name in COMMANDS)]:
    program([*words, "--help"], standalone_mode=False)
program(["methods"], standalone_mode=False)
heavy = {"numpy", "scipy", "h5py", "netCDF4", "matplotlib", "dask"} & set(sys.modules)
sys.exit(" ".join(heavy) or 0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example(name):
    assert f"tecfill {name} " in tecfill(name, "--help").stdout.split("Example")[1]


def test_version_and_unknown_commands():
    assert tecfill("--version").stdout == f"tecfill {__version__}\n"
    assert "No such command" in tecfill("fill", status=2).stderr


def test_methods_lists_names_and_parameters():
    assert [line.split()[0] for line in tecfill("methods").stdout.splitlines()] == list(METHODS)
    assert "\nsolver=admm" in tecfill("methods", "vista").stdout


@pytest.mark.parametrize(
    "line, expected",
    [
        ("comp", ["complete", "compare"]),
        ("complete --method sv", ["svt"]),
        ("complete --method vista --set temporal_w", ["temporal_weight="]),
        ("batch --params absent.json --medi", ["--median-filter"]),
        ("methods gl", ["glskf"]),
    ],
)
def test_shell_completion(line, expected):
    *words, incomplete = line.split()
    shell = ShellComplete(program, {}, "tecfill", "_TECFILL_COMPLETE")
    assert [item.value for item in shell.get_completions(words, incomplete)] == expected


def test_man_pages_and_the_reference_are_current():
    paths = [*ROOT.glob("man/*"), ROOT / "docs/commands.md"]
    found = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths}
    assert found == render(), "run `make man`"
