"""Print the lower bounds in pyproject.toml as pip constraints."""

import re
import sys
import tomllib
from itertools import chain
from pathlib import Path

# A second torch takes minutes to install, and the linters play no part in the tests.
UNPINNED = {"torch", "mypy", "ruff"}

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
    name = re.split(r"[^\w.-]", requirement)[0]
    if name not in (project["name"], *UNPINNED):
        bound = re.search(r">=\s*([\w.]+)", requirement.partition(";")[0])
        if not bound:
            sys.exit(f"{requirement} needs a lower bound.")
        print(f"{name}=={bound[1]}")
