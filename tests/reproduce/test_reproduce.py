import json
import os
import shutil
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pytest

import tecfill
from reproduce import page
from reproduce.departures import DEPARTURES
from reproduce.design import E_SVD, PSNR
from reproduce.experiments import PAPERS
from reproduce.findings import FINDINGS
from reproduce.jobs import SUBSET, Job, jobs
from reproduce.page import Page
from reproduce.results import Result, published, shortfall
from reproduce.rules import fingerprint
from tecfill.cli.mask import command as mask
from tecfill.steps.io.settings import check_parameters, parse_assignments

ROOT = Path(__file__).parents[2]


def test_every_job_has_options_that_exist_and_every_figure_a_job():
    grid = jobs("full")
    everything = grid + jobs("quick") + jobs("departures")
    for gaps in {job.case.gaps for job in everything}:
        assert mask.make_context("mask", f"in -o out {gaps}".split()).params["name"] in gaps
    for options in {job.options for job in everything}:
        words = options.split()
        given = parse_assignments(word for word in words if "=" in word)
        assert check_parameters(words[1], given).keys() == given.keys()
    assert published().keys() <= {(job.case.name, job.method) for job in grid}
    assert grid[: len(jobs("subset"))] == jobs("subset")


def test_the_subset_has_every_papers_own_method_on_every_case_and_no_misspelt_name():
    subset = {(job.case.name, job.method) for job in jobs("subset")}
    assert {(job.case.name, next(iter(job.experiment.methods))) for job in jobs("full")} <= subset
    for pattern, *methods in map(str.split, SUBSET.strip().splitlines()):
        assert set(methods) <= {method for case, method in subset if fnmatchcase(case, pattern)}


def test_runs_that_share_their_files_have_the_same_commands():
    runs = [
        Job(experiment, case, method)
        for experiment in (*PAPERS, *DEPARTURES)
        for case in experiment.cases
        for method in experiment.methods_of(case)
    ]
    commands = {(job.case.name, job.method, job.mask_command, job.commands) for job in runs}
    assert len(commands) == len({(job.case.name, job.method) for job in runs})


def test_the_subset_has_the_runs_of_every_finding():
    subset = {(job.case.name, job.method) for job in jobs("subset")}
    for _, findings in FINDINGS.values():
        for each in findings:
            assert {(each.case, each.method), (each.case, each.rival or each.method)} <= subset


@pytest.mark.parametrize(("ours", "verdict"), [(25.4, "yes"), (24.0, "**no**")])
def test_a_finding_is_judged_by_the_runs(monkeypatch, tmp_path, ours, verdict):
    figures = {("barbara-10", "glskf"): ours, ("barbara-10", "spc"): 25.0}

    def read_result(job, work):
        figure = figures.get((job.case.name, job.method))
        return figure and Result((figure, 0.5), (), None)

    monkeypatch.setattr(page, "read_result", read_result)
    text = Page("subset", tmp_path).text()
    assert f"| barbara-10 † | glskf | 25.57 | {ours:.2f} | {verdict} | - |" in text
    assert f"| glskf, spc | 25.57, 24.83 | {ours:.2f}, 25.00 | {verdict} | - |" in text


def test_a_fingerprint_follows_the_code_that_its_method_imports(tmp_path):
    def after(file, addition):
        root = tmp_path / str(len(list(tmp_path.iterdir())))
        engine = shutil.copytree(ROOT / "tecfill/engine", root / "tecfill/engine")
        (engine / file).write_text((engine / file).read_text() + addition)
        return fingerprint("halrtc", root)

    assert after("numerics/shrinkage.py", "LIMIT = 1\n") != fingerprint("halrtc")
    assert after("numerics/shrinkage.py", "# a remark\n") == fingerprint("halrtc")
    assert after("baselines/tensor/cp_wopt.py", "LIMIT = 1\n") == fingerprint("halrtc")


def test_falling_short_is_said_in_words():
    assert shortfall(PSNR, 25.0, 25.57) == "0.57 dB below"
    assert shortfall(E_SVD, 3.0, 2.0) == "50% more error than"
    assert shortfall(PSNR, 26.0, 25.57) is shortfall(E_SVD, 1.0, 2.0) is None


@pytest.mark.skipif(shutil.which("make") is None, reason="needs make")
def test_make_runs_a_job_once_and_the_page_shows_it(tmp_path):
    data, work = tmp_path / "my $data", tmp_path / "work"
    (data / "image").mkdir(parents=True)
    ramp = np.add.outer(np.arange(24), np.arange(24))[..., None] * np.array([3, 4, 5])
    tecfill.write(data / "image/barbara_256.bmp", ramp.astype(np.uint8))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(*words):
        settings = {"cwd": ROOT, "env": {"PATH": path}, "capture_output": True, "text": True}
        done = subprocess.run(words, **settings, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    score = work / "barbara-20/halrtc.score.json"
    for runs in (1, 0):
        run(sys.executable, "-m", "reproduce.rules", "subset", work, data, "barbara-20")
        assert run("make", "-f", work / "rules.mk", score).count("tecfill complete") == runs
    text = Page("subset", work).text()
    psnr = json.loads(score.read_text())["frame_mean"]["psnr"]["mean"]
    assert f"| halrtc | 22.36 / 0.599 | {psnr:.2f} /" in text
    assert text.count("| halrtc |") == 1
    assert "| glskf |" not in text
    assert "`baboon_256.bmp`" in text
    assert "`barbara_256.bmp`" not in text
