"""Print pip constraints that hold each dependency of `tecfill[all]` at its stated lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
wanted = re.findall(r"\w+(?=[],])", " ".join(extras["all"]))
for requirement in [*project["dependencies"], *(each for name in wanted for each in extras[name])]:
    if not requirement.startswith("tecfill["):
        name, bound = requirement.split(">=")
        print(f"{name.partition('[')[0]}=={bound}")
