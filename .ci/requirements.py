"""Prints the package's dependencies, one to a line. With --lowest, each is held to its declared lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    print(requirement.replace(">=", "==") if "--lowest" in sys.argv else requirement)
