"""`slbfgs bench`: this CPU's throughput, on generated data."""

import argparse
import json
import platform
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import slbfgs
from slbfgs._cli.arguments import at_least
from slbfgs._cli.report import progress_line
from slbfgs._cli.throughput import Meter, spread
from slbfgs._kernels.kernel import INSTRUCTION_SET
from slbfgs._kernels.threads import default_threads
from slbfgs._support.machine import require_memory
from slbfgs._support.text import aligned
from slbfgs._support.types import Array

PURPOSE = "Measure this CPU's throughput. It needs no data, and takes under a minute."
EXAMPLES = """\
examples:
  slbfgs bench
  slbfgs bench --threads 1 --json"""
_REPEATS, _FITS = 7, 3
_DENSE_COLUMNS, _SPARSE_COLUMNS, _ROW_ENTRIES = 100, 50_000, 80


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print JSON, with each figure's least and greatest")
    add("--threads", type=at_least(1), metavar="N", help="by default, all that may be used")
    add(
        "--megabytes",
        type=at_least(1),
        default=256,
        metavar="N",
        help="the size of X in float64, by default 256; it should be far above the CPU's cache",
    )


def run(options: argparse.Namespace) -> int:
    threads, n_bytes = options.threads or default_threads(), options.megabytes * 10**6
    require_memory(4 * n_bytes, f"--megabytes {options.megabytes}")
    figures: dict[str, Any] = {
        "slbfgs": slbfgs.__version__,
        "cpu": cpu_name(),
        "instruction_set": INSTRUCTION_SET,
        "threads": threads,
        "repeats": _REPEATS,
        "kernels": [],
        "fits": [],
    }
    with progress_line() as show, Meter.open(n_bytes, [threads], _REPEATS) as meter:
        figures["read_gb_per_s"] = meter.bandwidth()[0]["gb_per_s"]
        for X, y in _generated(n_bytes):
            show(f"{X.shape[0]:,} x {X.shape[1]:,}")
            figures["kernels"] += meter.kernels(X, y) + meter.kernels(X.astype(np.float32), y)
            figures["fits"].append(_whole_fit(X, y, threads))
        for size in (_SPARSE_COLUMNS, n_bytes // 256):
            figures["kernels"] += meter.two_loop(size)
    print(json.dumps(figures) if options.json else _as_text(figures))
    return 0


def cpu_name() -> str:
    if sys.platform == "darwin":
        asked = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        name = subprocess.run(asked, capture_output=True, text=True).stdout.strip()
        return name or platform.machine()
    file = Path("/proc/cpuinfo")
    lines = file.read_text().splitlines() if file.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def _generated(n_bytes: int) -> Iterator[tuple[Any, Array]]:
    """Dense columns in unequal units; then sparse ones whose frequencies fall as words' do."""
    rng = np.random.default_rng(0)

    def labelled(X: Any, coef: Array) -> tuple[Any, Array]:
        return X, X @ coef + rng.logistic(size=X.shape[0]) > 0

    units = 10 ** rng.uniform(0, 3, _DENSE_COLUMNS)
    X = rng.standard_normal((n_bytes // 8 // _DENSE_COLUMNS, _DENSE_COLUMNS))
    X *= units
    yield labelled(X, rng.normal(size=_DENSE_COLUMNS) / units / 5)

    # A row has one entry in each band of columns, so that none repeats.
    bands = np.arange(_ROW_ENTRIES + 1)
    edges = (np.geomspace(20, _SPARSE_COLUMNS - _ROW_ENTRIES + 20, len(bands)) - 20 + bands).astype(
        np.int32
    )
    n_rows = n_bytes // 12 // _ROW_ENTRIES
    columns = rng.integers(edges[:-1], edges[1:], (n_rows, _ROW_ENTRIES), np.int32).reshape(-1)
    parts = rng.random(len(columns)), columns, _ROW_ENTRIES * np.arange(n_rows + 1)
    X = scipy.sparse.csr_matrix(parts, (n_rows, _SPARSE_COLUMNS))
    yield labelled(X, rng.normal(size=_SPARSE_COLUMNS) / 3)


def _whole_fit(X: Any, y: Array, threads: int) -> dict[str, Any]:
    seconds, results = [], []
    for seed in range(_FITS):
        started = time.perf_counter()
        problem = slbfgs.LinearModel(X, y, loss="logistic", l2=10 / len(y))
        results.append(slbfgs.minimize(problem, method="slbfgs", n_threads=threads, rng=seed))
        seconds.append(time.perf_counter() - started)
    return {
        "storage": "CSR" if hasattr(X, "nnz") else "dense",
        "shape": X.shape,
        "success": all(result.success for result in results),
        "seconds": spread(seconds),
        "passes": spread([result.passes for result in results]),
    }


def _as_text(figures: dict[str, Any]) -> str:
    def data(record: dict[str, Any]) -> str:
        return "{}, {:,} x {:,}".format(record["storage"], *record["shape"])

    rows = [
        [
            data(record),
            record["dtype"],
            record["kernel"],
            f"{record['rows_per_s']['median']:,.0f}",
            f"{record['gb_per_s']['median']:.1f}",
            f"{record['of_bandwidth']['median']:.0%}",
        ]
        for record in figures["kernels"]
    ]
    return "\n".join(
        [
            f"CPU: {figures['cpu']}",
            f"Instruction set: {figures['instruction_set']}",
            f"Threads: {figures['threads']}",
            f"Read bandwidth: {figures['read_gb_per_s']['median']:.1f} GB/s\n",
            aligned([["data", "type", "kernel", "rows/s", "GB/s", "of bandwidth"], *rows], 3),
            "\nThe two-loop recursion is always dense and in float64; its rows are stored vectors.",
            "\nA whole logistic fit by stochastic L-BFGS, to a relative gap of 1e-8:",
            *(
                f"  {data(fit)}: {fit['seconds']['median']:.3g} s, {fit['passes']['median']:.0f} "
                "passes" + ", not converged" * (not fit["success"])
                for fit in figures["fits"]
            ),
        ]
    )
