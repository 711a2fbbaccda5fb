"""Write the rules of a grid for make: `python -m reproduce.rules GRID WORK DATA [CASE...]`.

Each recipe is also kept in a `.command` file that changes only when the recipe, its data or its
method's code does. Targets depend on it, so a result is never taken for that of another run.
"""

from __future__ import annotations

import ast
import hashlib
import shlex
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import tecfill
from reproduce.datasets import DATASETS
from reproduce.jobs import EXPERIMENTS, Job, jobs
from tecfill.engine.registry import find_method

ROOT = Path(tecfill.__file__).parents[1]
_ENGINE = "tecfill.engine."


def _rule(target: Path, needs: list[Path], recipe: list[str], source: str = "") -> str:
    stamp, text = Path(f"{target}.command"), "\n".join([*recipe, source])
    stamp.parent.mkdir(parents=True, exist_ok=True)
    if not stamp.exists() or stamp.read_text() != text:
        stamp.write_text(text)
    lines = [f"{target}: {' '.join(map(str, [*needs, stamp]))}"]
    return "\n\t".join(lines + [line.replace("$", "$$") for line in recipe])


def _rules_of(job: Job, source: Path, work: Path) -> dict[Path, str]:
    """Return the make rules from a public file to truth, gaps and score. The fill is deleted."""
    folder = work / job.case.name
    truth = work / "truth" / DATASETS[job.case.dataset].truth
    masked, score = folder / "mask.json", job.file(work, "score.json")
    failed, filled = job.file(work, "failed"), folder / f"{job.method}{job.suffix}"
    prepare = shlex.join(["python", "-m", "reproduce.datasets", job.case.dataset, str(source)])
    status = source.stat()
    fill, evaluate = job.commands
    steps = [
        f"@rm -f {score} {failed}",
        f"cd {folder} && {fill} || {{ touch {failed.name}; exit 1; }}",
        f"cd {folder} && {evaluate} >/dev/null || {{ touch {failed.name}; exit 1; }}",
        f"@rm {filled}",
    ]
    return {
        truth: _rule(truth, [], [f"{prepare} {truth}"], f"{status.st_size} {status.st_mtime_ns}"),
        masked: _rule(masked, [truth], [f"cd {folder} && {job.mask_command}"]),
        score: _rule(score, [masked], steps, fingerprint(job.options.split()[1])),
    }


def write_rules(grid: str, work: Path, data: Path | None, cases: list[str]) -> None:
    """Write rules.mk for the jobs whose data is present, limited to `cases` if any are given."""
    if grid not in EXPERIMENTS:
        sys.exit(f"GRID is {grid!r}. Use one of: {', '.join(EXPERIMENTS)}.")
    if grid != "quick" and (data is None or not data.is_dir()):
        sys.exit(
            f"DATA is {str(data or '')!r}, which is no folder. docs/reproduce.md has its layout."
        )
    if unknown := set(cases) - {job.case.name for job in jobs(grid)}:
        sys.exit(f"The {grid} grid has no case {min(unknown)}. docs/results.md names the cases.")
    rules: dict[Path, str] = {}
    scores = []
    for job in jobs(grid):
        source = DATASETS[job.case.dataset].find(data)
        if source is not None and (not cases or job.case.name in cases):
            rules |= _rules_of(job, source, work)
            scores.append(str(job.file(work, "score.json")))
    work.mkdir(parents=True, exist_ok=True)
    head = f".PHONY: scores\nscores: {' '.join(scores)}"
    (work / "rules.mk").write_text("\n\n".join([head, *rules.values()]) + "\n")


@cache
def fingerprint(method: str, root: Path = ROOT) -> str:
    """Hash a method's module and all of the engine that it imports, ignoring comments and layout.

    A result is run again when this changes, so that it is never taken for the result of newer code.
    """
    codes: dict[str, str] = {}
    waiting = [find_method(method).module_name]
    while waiting:
        name = waiting.pop()
        stem = root.joinpath(*name.split("."))
        files = [path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()]
        if files and name.startswith(_ENGINE) and name not in codes:
            codes[name], imported = _parsed(files[0].read_bytes())
            waiting += imported
    code = "".join(codes[name] for name in sorted(codes))
    return hashlib.sha256(code.encode()).hexdigest()


@cache
def _parsed(source: bytes) -> tuple[str, tuple[str, ...]]:
    """Return a module's syntax tree as text, and its imports. Methods share most modules."""
    tree = ast.parse(source)
    return ast.dump(tree), tuple(_imported(tree))


def _imported(tree: ast.Module) -> Iterator[str]:
    """Yield every imported name that may be a module. The project has no relative imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


if __name__ == "__main__":
    name, folder, data_folder, *chosen = sys.argv[1:]
    write_rules(name, Path(folder), Path(data_folder) if data_folder else None, chosen)
