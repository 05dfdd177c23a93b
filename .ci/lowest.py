"""Print each requirement of pyproject.toml pinned to its lower bound, for an installer to read."""

import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
project = settings["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
if unbounded := [line for line in project["dependencies"] if ">=" not in line]:
    sys.exit(f"Give {', '.join(unbounded)} a lower bound in pyproject.toml.")
for line in (*settings["build-system"]["requires"], *project["dependencies"], *extras):
    if ">=" in line and not line.startswith("jax["):  # there is no accelerator here
        print(line.replace(">=", "=="))
