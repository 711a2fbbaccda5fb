"""Which runs each grid has, in which order, and the commands and files of each."""

from __future__ import annotations

from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from reproduce.datasets import DATASETS
from reproduce.departures import DEPARTURES
from reproduce.design import Case, Experiment
from reproduce.experiments import PAPERS, SAMPLE_DAY

# A pattern of cases, then methods. The runs behind the findings come first, so that a run that is
# cut short still covers every paper; then every table with its own method; then further rivals.
SUBSET = """
drifting-patch-63     TS+SH soft tuned halrtc tmac cp-wopt auto
random-50             TS+SH soft tuned halrtc auto
barbara-10            glskf as-printed spc lskf glslocal auto
abilene-random-50     srtftv as-printed tctf tctf-tvt srmf auto
abilene-days          srtftv srmf sttc auto
rank10-noise0         isvd as-printed svt fpca auto
suzie-10              smf-lrtc as-printed tmac mf-tv spc lrtc-tv auto
drifting-patch-27     TS+SH soft as-printed soft-as-printed
*                     isvd TS+SH soft srtftv glskf smf-lrtc
barbara-*             lstf lskf glslocal halrtc spc
baboon-10             as-printed spc
house256-10           as-printed spc
peppers-10            as-printed spc
airplane-10           spc
seattle-*             grals trmf spc halrtc dineof
hall-10               mf-tv spc
abilene-time-50       tctf tctf-tvt srmf sttc tnn cp-wopt linear full-rank rank-1 light
abilene-outages       full-rank rank-1 light linear
abilene-days          as-printed tctf tctf-tvt tnn cp-wopt linear model full-rank rank-1 light
geant-space-50        tctf tctf-tvt srmf sttc tnn cp-wopt linear
*-random-50           tctf srmf sttc tnn cp-wopt linear
*-random-[19]0        tctf linear
rank*-noise0          as-printed fpca
rank10-*              fpca
rank50-noise0         svt
rank10-noise0.1       as-printed svt
*-patch-63            TS SH tuned halrtc tmac cp-wopt
random-50             TS SH light tmac cp-wopt linear
drifting-50           TS SH tuned halrtc tmac cp-wopt
noisy-50              tuned halrtc linear
own-grid-50           tuned halrtc linear
storm20*-50           tuned halrtc linear
madrigal-*            full soft auto
"""
EXPERIMENTS = {"quick": (SAMPLE_DAY,), "subset": PAPERS, "full": PAPERS, "departures": DEPARTURES}


@dataclass(frozen=True)
class Job:
    """One method on one case. Its commands run in the case's folder."""

    experiment: Experiment
    case: Case
    method: str

    @property
    def suffix(self) -> str:
        """The extension of the job's input and output files."""
        return DATASETS[self.case.dataset].suffix

    @property
    def truth(self) -> str:
        """The path of the ground truth, which the cases of a data set share."""
        return f"../truth/{DATASETS[self.case.dataset].truth}"

    @property
    def gappy(self) -> str:
        """The name of the input with gaps, which the methods of a case share."""
        return f"gappy{self.suffix}"

    @property
    def mask_command(self) -> str:
        """The command that makes the input from the truth."""
        return f"tecfill mask {self.truth} -o {self.gappy} {self.case.gaps} --report mask.json"

    @property
    def options(self) -> str:
        """The job's options for `tecfill complete`, starting with `--method NAME`."""
        return self.experiment.methods_of(self.case)[self.method]

    @property
    def commands(self) -> tuple[str, str]:
        """The two commands that fill the input and score the fill."""
        observed = "" if self.suffix == ".nc" else f" --observed gappy_mask{self.suffix}"
        filled = f"{self.method}{self.suffix}"
        fill = f"tecfill complete {self.gappy}{observed} -o {filled} {self.options}"
        score = f"tecfill evaluate {filled} --truth {self.truth} --masked {self.gappy}{observed}"
        score = f"{score} {self.experiment.scoring}".strip()
        return f"{fill} --report {self.method}.json", f"{score} --report {self.method}.score.json"

    def file(self, work: Path, ending: str) -> Path:
        """Return the path under `work` of the job's report or marker file with this ending."""
        return work / self.case.name / f"{self.method}.{ending}"


def jobs(grid: str) -> list[Job]:
    """List a grid's jobs in the order to run them. The full grid starts with the subset."""
    every = {
        (case.name, method): Job(experiment, case, method)
        for experiment in EXPERIMENTS[grid]
        for case in experiment.cases
        for method in experiment.methods_of(case)
    }
    if grid == "quick":
        return list(every.values())
    if grid == "departures":
        return [job for job in every.values() if job.method != "auto"]
    lines = [line.split() for line in SUBSET.strip().splitlines()]
    keys = [
        (case, method)
        for pattern, *methods in lines
        for case, method in every
        if method in methods and fnmatchcase(case, pattern)
    ]
    return [every[key] for key in dict.fromkeys([*keys, *(every if grid == "full" else ())])]
