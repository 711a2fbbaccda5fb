"""The runs behind the effects in docs/methods.md: each default, with one departure undone."""

from __future__ import annotations

from reproduce.design import AS_PRINTED, E_MISSING, NMAE, PSNR, RSE, Case, Experiment, Measure
from tecfill.engine.registry import find_method


def _undoing(
    method: str, measure: Measure, case: Case, *settings: str, scoring: str = "", filling: str = ""
) -> Experiment:
    """Build an experiment with a run for each of `settings`, named after its first KEY=VALUE."""
    runs = {method: f"--method {method}"}
    for words in map(str.split, settings):
        runs[f"{method}-{words[0].replace('=', '-')}"] = " --set ".join([runs[method], *words])
    if "paper" in find_method(method).presets:
        runs[AS_PRINTED] = f"{runs[method]} --preset paper"
    remarks = "The default, and then the default with some of the paper's own choices."
    title = f"{method} on {case.name}"
    return Experiment(title, remarks, (measure,), runs, (case,), filling, scoring, False)


_SUZIE = Case("suzie-cut-10", "suzie-cut", "--pattern random --share 0.9")
DEPARTURES = (
    _undoing(
        "vista",
        RSE,
        Case("tec-ocean", "tec", "--pattern ocean"),
        "solver=als",
        "final_shrinkage=true",
        "temporal_weight=0.2 auxiliary_weight=0.021",
        "frame=magnetic",
        "frame=earth",
    ),
    _undoing("vista", RSE, Case("sample-ocean", "sample", "--pattern ocean"), "rank_weight=0.9"),
    _undoing(
        "glskf",
        PSNR,
        Case("barbara-10", "barbara", "--pattern random --share 0.9"),
        "rank=10",
        "usual_scales=paper",
        "scaling=none",
        "global_weight=20",
        "normalise_channels=false local_weight=5",
        "start=small",
        "balance=false",
        "factor_solver=plain",
        "warm_up=20",
        "tolerance=2e-4",
        scoring="--peak max",
    ),
    _undoing(
        "smf-lrtc",
        PSNR,
        _SUZIE,
        "scaling=maximum",
        "start=random",
        "momentum=0",
        "keep_multipliers=false framelet_steps=5",
        "variation_penalty=1",
        "shrink_low_pass=true",
        "stopping_rule=relative tolerance=2e-4",
    ),
    _undoing("tmac", PSNR, _SUZIE, "start=random scaling=maximum momentum=0"),
    _undoing(
        "srtftv",
        NMAE,
        Case("abilene-random-50", "abilene", "--pattern random --share 0.5"),
        "scaling=none",
        "ratio_weight=10",
        "rounding=0",
        "solver=printed",
        "left_proximal_weight=10 proximal_weight=5e-6",
    ),
    _undoing(
        "isvd",
        E_MISSING,
        Case("rank10-noise0.1", "rank10", "--pattern random --share 0.88 --noise 0.1"),
        "rank=27",
        filling="--denoise",
    ),
)
