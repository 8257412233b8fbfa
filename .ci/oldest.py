"""Print what the build and the tests need, with each lower bound in pyproject.toml as a pin."""

import re
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
project = settings["project"]
extras = project["optional-dependencies"]
declared = settings["build-system"]["requires"] + project["dependencies"]
declared += [line for name in extras.keys() - {"test", "lint", "bench"} for line in extras[name]]
pins = {line.split(">=")[0]: line.replace(">=", "==") for line in declared if ">=" in line}
print(*pins.values(), sep="\n")
print(*(line for line in extras["test"] if re.split("[>=]", line)[0] not in pins), sep="\n")
