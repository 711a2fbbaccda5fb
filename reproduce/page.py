"""Write the page from the results that exist: `python -m reproduce.page GRID WORK PAGE`."""

from __future__ import annotations

import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

from reproduce.datasets import DATASETS
from reproduce.design import AS_PRINTED, Case, Experiment, Finding, Measure
from reproduce.findings import CRITERIA, FINDINGS
from reproduce.jobs import EXPERIMENTS, Job
from reproduce.results import Published, Result, published, read_result, shortfall
from tecfill.steps.io.atomic import staged

_INTRODUCTION = (
    "Each paper's experiment, run through the command line: the paper's figure, ours for the same "
    "method, and that of `auto`, which is given no parameter. `make reproduce` generates this "
    "page; [reproduce.md](reproduce.md) says how, and where the data comes from.",
    "- A method's name stands for its defaults, which [depart from its paper](methods.md). "
    "`as-printed` is the paper's method with `--preset paper`.",
    "- Each case has one draw of its gaps, with seed 0, so a small difference can be chance.",
    "- † marks data that was used in developing `auto`, which may do less well on yours. The other "
    "methods' defaults were also chosen on some of these cases.",
    "- A dash means that the paper prints no figure, or that `auto` is not part of that row.",
)


@dataclass(frozen=True)
class Page:
    """The results page: the findings, then a table for each experiment with runs in `work`."""

    grid: str
    work: Path

    def text(self) -> str:
        """Return the page as Markdown. Jobs not run have no row, and absent data is named once."""
        first, *points = _INTRODUCTION
        blocks = ["# Results", _wrapped(first), "\n".join(_wrapped(p, "  ") for p in points)]
        if self.grid in ("subset", "full"):
            blocks += self._findings()
        for experiment in EXPERIMENTS[self.grid]:
            blocks += self._section(experiment)
        return "\n\n".join(blocks) + "\n"

    def _findings(self) -> list[str]:
        blocks = ["## Which findings we reproduce", _wrapped(CRITERIA)]
        for paper, (experiment, findings) in FINDINGS.items():
            rows = [row for each in findings if (row := self._finding(experiment, each))]
            head = ["its finding", "case", "compared", "paper", "ours", "reproduced", "`auto`"]
            if rows:
                blocks += [f"### {paper}", _legend(experiment.measures[:1]), _table(head, rows)]
        cases = [(each, case) for each in EXPERIMENTS[self.grid] for case in each.cases]
        used = {case.dataset for each, case in cases if any(self._results(each, case).values())}
        unused = {DATASETS[case.dataset].files[:1] for _, case in cases if case.dataset not in used}
        if names := sorted(f"`{Path(file).name}`" for files in unused for file in files):
            lacking = f"The papers' experiments on these files are not checked: {', '.join(names)}."
            blocks += ["### Not checked", _wrapped(lacking)]
        return blocks

    def _finding(self, experiment: Experiment, finding: Finding) -> list[str] | None:
        case = next(case for case in experiment.cases if case.name == finding.case)
        results, measure = self._results(experiment, case), experiment.measures[0]
        names = [finding.method, *filter(None, [finding.rival])]
        ours = [result.figures[0] for name in names if (result := results[name])]
        theirs = [paper.figures[0] for name in names if (paper := _paper(experiment, case, name))]
        if len(ours) < len(names):
            return None
        holds = finding.holds(ours[0], ours[1] if finding.rival else float(theirs[0]))
        return [
            finding.text,
            _marked(case),
            ", ".join(names),
            ", ".join(theirs) or "-",
            ", ".join(_shown(figure, measure) for figure in ours),
            "yes" if holds else "**no**",
            _shown(auto.figures[0], measure) if (auto := results["auto"]) else "-",
        ]

    def _section(self, experiment: Experiment) -> list[str]:
        rows = [row for case in experiment.cases for row in self._rows(experiment, case)]
        if not rows:
            return []
        first = Job(experiment, experiment.cases[0], next(iter(experiment.methods)))
        commands = "\n".join([first.mask_command, *first.commands])
        methods = experiment.methods_of(first.case)
        width = max(map(len, methods))
        options = "\n".join(f"{name:{width}} {text}" for name, text in methods.items())
        return [
            f"## {experiment.title}",
            _wrapped(experiment.remarks),
            _legend(experiment.measures),
            _table(["case", "gaps", "method", "paper", "ours", "note"], rows),
            "The commands of the first row, and the options of each method:",
            f"```text\n{commands}\n\n{options}\n```",
        ]

    def _results(self, experiment: Experiment, case: Case) -> dict[str, Result | None]:
        names = experiment.methods_of(case)
        return {name: read_result(Job(experiment, case, name), self.work) for name in names}

    def _rows(self, experiment: Experiment, case: Case) -> list[list[str]]:
        results, measure = self._results(experiment, case), experiment.measures[0]
        own, rows = next(iter(results)), []
        for name, result in results.items():
            paper = _paper(experiment, case, name)
            words = case.claim.text if case.claim and name == own else "-"
            row = ["", "", name, " / ".join(paper.figures) if paper else words]
            if result is not None:
                notes = _notes(experiment, result, paper)
                notes += _claim_notes(case, results, own) if name == own else []
                notes += _auto_notes(measure, results) if name == "auto" else []
                shown = map(_shown, result.figures, experiment.measures)
                rows.append([*row, " / ".join(shown), "; ".join(notes)])
            elif Job(experiment, case, name).file(self.work, "failed").exists():
                rows.append([*row, "failed", ""])
        if rows:
            rows[0][:2] = _marked(case), f"`{case.gaps.removeprefix('--pattern ')}`"
        return rows


def _paper(experiment: Experiment, case: Case, method: str) -> Published | None:
    own = next(iter(experiment.methods))
    return published().get((case.name, own if method == AS_PRINTED else method))


def _notes(experiment: Experiment, result: Result, paper: Published | None) -> list[str]:
    notes = []
    if paper and paper.rank and result.rank is not None:
        notes.append(f"rank {result.rank} (the paper: {paper.rank})")
    if paper and experiment.comparable:
        behind = shortfall(experiment.measures[0], result.figures[0], float(paper.figures[0]))
        notes += [f"{behind} the paper"] if behind else []
    return [*notes, *result.faults]


def _claim_notes(case: Case, results: dict[str, Result | None], own: str) -> list[str]:
    """Return a note if a finding that the paper only plots does not hold on this case."""
    if not (case.claim and (rival := results[case.claim.rival]) and (ours := results[own])):
        return []
    gain = rival.figures[0] - ours.figures[0]
    side = f"only {gain:.2g} below" if gain > 0 else f"{abs(gain):.2g} above"
    return [f"{side} {case.claim.rival}"] if gain <= case.claim.margin else []


def _auto_notes(measure: Measure, results: dict[str, Result | None]) -> list[str]:
    """Return a note if another method beats `auto` on this case."""
    figures = {name: result.figures[0] for name, result in results.items() if result}
    best = (max if measure.higher_is_better else min)(figures, key=figures.__getitem__)
    behind = shortfall(measure, figures["auto"], figures[best])
    return [f"{behind} {best}"] if behind else []


def _marked(case: Case) -> str:
    return case.name + (" †" if DATASETS[case.dataset].used_in_development else "")


def _shown(figure: float, measure: Measure) -> str:
    return f"{figure:.0f}" if figure >= 100 else format(figure, measure.layout)


def _legend(measures: tuple[Measure, ...]) -> str:
    better = "higher" if measures[0].higher_is_better else "lower"
    return f"Figures are {' / '.join(measure.name for measure in measures)}; {better} is better."


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False, subsequent_indent=indent)


if __name__ == "__main__":
    grid, folder, page = sys.argv[1:]
    with staged(Path(page)) as temporary:
        temporary.write_text(Page(grid, Path(folder)).text(), encoding="utf-8")
