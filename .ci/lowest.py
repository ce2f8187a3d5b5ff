"""Print pip constraints that hold each dependency at the floor that pyproject.toml gives it."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["test"]):
    name, floor = re.findall(r"^([\w-]+).*>=([\d.]+)", requirement)[0]
    print(f"{name}=={floor}")
