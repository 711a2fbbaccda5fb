"""The types that describe an experiment: measures, cases, methods and findings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

Scores = Mapping[str, Any]  # the report of `tecfill evaluate`


@dataclass(frozen=True)
class Measure:
    """An error measure: how to read it from a report, and how the paper prints it."""

    name: str
    of: Callable[[Scores], float]
    layout: str
    higher_is_better: bool = False


@dataclass(frozen=True)
class Claim:
    """A finding that a paper only plots: its method's error is `margin` or more below a rival's."""

    text: str
    rival: str
    margin: float = 0.0


@dataclass(frozen=True)
class Case:
    """One data set with one pattern of gaps.

    `gaps` are options of `tecfill mask`. `methods` replace the experiment's of the same name.
    """

    name: str
    dataset: str
    gaps: str
    claim: Claim | None = None
    methods: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """One table of a paper: the cases, the methods run on each, and the measures.

    `methods` are options of `tecfill complete`, the paper's own method first. `filling` goes to
    every method, auto too, and `scoring` to `tecfill evaluate`. Unless it is `comparable`, our data
    differs too much from the paper's for a shortfall to mean anything.
    """

    title: str
    remarks: str
    measures: tuple[Measure, ...]
    methods: Mapping[str, str]
    cases: tuple[Case, ...]
    filling: str = ""
    scoring: str = ""
    comparable: bool = True

    def methods_of(self, case: Case) -> dict[str, str]:
        """Return the full options of every method on `case`, by name, with `auto` last."""
        methods = {**self.methods, **case.methods, "auto": "--method auto"}
        return {name: f"{options} {self.filling}".strip() for name, options in methods.items()}


@dataclass(frozen=True)
class Finding:
    """A conclusion of a paper, and the test of whether our runs reproduce it.

    `holds` is given the first measure of `method` and of `rival` on `case`. Without a rival, the
    second is the paper's own figure.
    """

    text: str
    case: str
    method: str
    rival: str | None
    holds: Callable[[float, float], bool]


RSE = Measure("RSE %", lambda scores: 100 * scores["frame_mean"]["rse"]["mean"], ".2f")
MSE = Measure("MSE", lambda scores: scores["frame_mean"]["mse"]["mean"], ".3f")
PSNR = Measure("PSNR dB", lambda scores: scores["frame_mean"]["psnr"]["mean"], ".2f", True)
SSIM = Measure("SSIM", lambda scores: scores["frame_mean"]["ssim"]["mean"], ".3f", True)
NMAE = Measure("NMAE", lambda scores: scores["overall"]["nmae"], ".4f")
E_MISSING = Measure("E_missing", lambda scores: 1e3 * scores["overall"]["rse"] ** 2, ".2g")
E_SVD = Measure("E_svd", lambda scores: 1e3 * scores["overall"]["rse_all"] ** 2, ".2g")
MAE = Measure("MAE", lambda scores: scores["overall"]["mae"], ".2f")
RMSE = Measure("RMSE", lambda scores: scores["overall"]["rmse"], ".2f")
AS_PRINTED = "as-printed"  # the name of a paper's own method with `--preset paper`
