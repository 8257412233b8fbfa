"""What the benchmarks share: options, timing, and where results go."""

import argparse
import json
import os
import platform
import re
import statistics
import time
import tracemalloc
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from slbfgs._cli.bench import cpu_name

RESULTS = Path(__file__).parent / "results"
ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", help="a folder of .npz files; missing ones are built")
    options.add_argument("--publish", action="store_true", help="put the results in the docs")
    return options


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_seconds(function, repeats=5):
    return statistics.median(timed(function)[0] for _ in range(repeats))


def machine():
    versions = {"python": platform.python_version()}
    for name in (
        "numpy",
        "scipy",
        "scikit-learn",
        "glum",
        "cyanure",
        "snapml",
        "skglm",
        "celer",
        "liblinear-multicore",
        "scikit-learn-intelex",
        "adelie",
        "statsmodels",
        "torch",
        "cmfrec",
        "dask",
        "dask-glm",
    ):
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            continue
    listed = ", ".join(f"{name} {number}" for name, number in versions.items())
    return f"{cpu_name()}, {os.cpu_count()} cores, {platform.system()}; {listed}."


def load_results(name):
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save_results(name, results):
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(results, indent=1) + "\n")


def show(name, text, publish):
    """Print a result; with `publish`, also put it between its markers in the docs."""
    print(f"\n{name}\n\n{text}", flush=True)
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if publish else []:
        page.write_text(marked.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text()))


def save_figure(figure, name, publish):
    folder = FIGURES if publish else RESULTS
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)


def peak_bytes(function):
    """The most that Python and NumPy allocate at once during the call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
