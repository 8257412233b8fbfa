"""Race `auto` against other libraries: wall time from arrays in memory to a true relative gap.

Every fit runs alone in a forked child, after a small warm-up fit, so that it can be cut off.
"""

import contextlib
import math
import multiprocessing
import os
import statistics
import time
import warnings
from dataclasses import replace

import features  # noqa: F401 (it registers its cases)
import numpy as np
import scipy.sparse
from common import load_results, machine, markdown, parser, save_results, show, timed
from liblinear import liblinearutil
from peers import peers_for
from threadpoolctl import threadpool_limits
from wide_suite import CASES

import slbfgs

GAPS = (1e-4, 1e-8)
TOLERANCES = [10.0**-k for k in range(1, 15)]
# A peer is cut off once it has taken this many times as long as the best one so far.
MARGIN = 1.2
# Seconds. A shorter fit is repeated, since a forked child's first one is mostly page faults.
SHORT, REPEATING = 0.5, 0.1
TINY = 0.03


def isolated(fit, warm_up, problem, threads, cap):
    return forked(fit, warm_up, lambda parameters: problem.value(*parameters), threads, cap)


def forked(fit, warm_up, judge, threads, cap):
    """(seconds, what `judge` makes of the fit); both infinite if it fails or exceeds `cap`."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def child():
        silence = os.open(os.devnull, os.O_WRONLY)
        os.dup2(silence, 1)  # some peers print from C
        with threadpool_limits(threads):
            with contextlib.suppress(Exception):
                warm_up()
            time.sleep(0.15)  # new BLAS threads spin for a while
            sender.send(None)
            seconds, parameters = timed(fit)
            if seconds < SHORT:
                repeats = min(25, max(3, int(REPEATING / seconds)))
                seconds = statistics.median(timed(fit)[0] for _ in range(repeats))
            sender.send(seconds)
            sender.send(judge(parameters))

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        receiver.poll(60) and receiver.recv()
        if receiver.poll(cap + 0.5 + 3 * min(cap, SHORT)):
            seconds, value = receiver.recv(), receiver.recv()
            return seconds, value if math.isfinite(value) else math.inf
    except EOFError:
        print("  a fit crashed", flush=True)
    finally:
        process.kill()
        process.join()
    return math.inf, math.inf


class Race:
    def __init__(self, problem, threads, cap):
        self.problem, self.threads, self.cap = problem, threads, cap
        rows = np.arange(0, problem.n_rows, max(1, problem.n_rows // 300))
        X = np.random.default_rng(0).normal(size=(len(rows), 30)).astype(problem.X.dtype)
        X = type(problem.X)(X) if problem.sparse else X
        self.sample = replace(problem, X=X, y=problem.y[rows], l2=problem.l2 and 1.0)
        self.peers, self.warm_ups = peers_for(problem), peers_for(self.sample)
        if "skglm" in self.peers:  # compile its kernels once, for all the children
            self.warm_ups["skglm"](1e-6, 1)
        liblinearutil.problem(np.ones(1), scipy.sparse.csr_matrix(np.ones((1, 1))))  # likewise
        model = problem.model()
        best = slbfgs.minimize(model, tol=1e-10, rng=0, n_threads=threads)
        self.optimum = problem.value(*model.unpack(best.x))

    def gap(self, value):
        if value < self.optimum * (1 - 2e-10):
            raise SystemExit(f"a fit reached {value!r}, below the reference {self.optimum!r}")
        return (value - self.optimum) / self.optimum

    def ours(self, tol, seed, method="auto"):
        def fit(problem):
            model = problem.model()
            result = slbfgs.minimize(
                model, method=method, tol=tol, rng=seed, n_threads=self.threads
            )
            if not result.success:
                raise RuntimeError(result.message)
            return model.unpack(result.x)

        runs = (lambda: fit(self.problem)), (lambda: fit(self.sample))
        seconds, value = isolated(*runs, self.problem, self.threads, 10 * self.cap)
        return seconds, self.gap(value)

    def peer(self, name, tol, threads, cap):
        runs = (lambda: self.peers[name](tol, threads)), (lambda: self.warm_ups[name](0.1, threads))
        seconds, value = isolated(*runs, self.problem, threads, cap)
        return seconds, self.gap(value)

    def tune(self, name, cap):
        """For each gap that the peer reaches: its loosest tolerance, and better thread count."""
        found, tried, step = {}, {}, 1
        while step < len(TOLERANCES):
            seconds, gap = tried[step] = self.peer(name, TOLERANCES[step], self.threads, cap)
            if gap <= GAPS[-1] or seconds > cap or (seconds > cap / 2 and gap > GAPS[0]):
                break
            step += 1 if gap < 1e-6 else 2
        for target in GAPS:
            # The walk went two decades at a time, so the one skipped may be the best.
            last = min((k for k, (_, gap) in tried.items() if gap <= target), default=None)
            if last is None and tried.get(step - 2, (0, 1))[1] < 1e4 * target:
                last = min(step, len(TOLERANCES))
            if last and last - 1 not in tried:
                tried[last - 1] = self.peer(name, TOLERANCES[last - 1], self.threads, cap)
            reached = [k for k, (seconds, gap) in tried.items() if gap <= target and seconds <= cap]
            if reached:
                seconds, tol, threads = (
                    tried[min(reached)][0],
                    TOLERANCES[min(reached)],
                    self.threads,
                )
                if threads > 1 and not any(word in name for word in ("liblinear", "sag")):
                    alone, gap = self.peer(name, tol, 1, seconds)
                    if alone < seconds and gap <= target:
                        seconds, threads = alone, 1
                found[f"{target:g}"] = {"seconds": seconds, "tol": tol, "threads": threads}
        return found

    def tune_all(self, known):
        """The peers that have no `known` settings."""
        settings = dict(known)
        for name in (name for name in self.peers if name not in known):
            times = [each["1e-08"]["seconds"] for each in settings.values() if "1e-08" in each]
            cap = min(self.cap, MARGIN * min(times, default=math.inf) + 0.05)
            settings[name] = self.tune(name, cap) | {"cap": cap}
            print(f"  {name}: {settings[name]}", flush=True)
        return settings

    def final(self, settings, target, among=""):
        """Ours on several seeds, taking turns with the peers that were within reach of the best."""
        key = f"{target:g}"
        names = [name for name in self.peers if name.startswith(among)]
        entries = {name: settings[name][key] for name in names if key in settings[name]}
        best = min((entry["seconds"] for entry in entries.values()), default=0)
        reach = best * (1.5 if best < SHORT else 1.1)
        rivals = {name: [] for name, entry in entries.items() if entry["seconds"] <= reach}
        ours = []
        # The machine's speed changes by half from one moment to the next, which tiny fits feel.
        tiny = 0 < best < TINY
        for seed in range(5 if target == GAPS[-1] else 3 if tiny else 1):
            ours.append(self.ours(target, seed))
            if seed == 0 or tiny or (seed % 2 == 0 and best < 2.5):
                for name, times in rivals.items():
                    entry = entries[name]
                    times.append(self.peer(name, entry["tol"], entry["threads"], 2 * self.cap)[0])
        medians = {name: statistics.median(times) for name, times in rivals.items()}
        peer = min(medians, key=medians.get, default=None)
        return {
            "seconds": statistics.median(seconds for seconds, _ in ours),
            "worst_gap": max(gap for _, gap in ours),
            "peer": peer,
            "peer_seconds": medians.get(peer, self.cap),
        }


def speed_up(entry):
    return entry["peer_seconds"] / entry["seconds"]


def report(results, names):
    rows = []
    for name in names:
        fine, rough = results[name]["1e-08"], results[name]["0.0001"]
        over, rough_over = ("" if entry["peer"] else "> " for entry in (fine, rough))
        rows.append(
            [
                name,
                f"{fine['seconds']:.3g} s",
                f"{fine['worst_gap']:.1e}",
                fine["peer"] or "none finished",
                f"{over}{fine['peer_seconds']:.3g} s",
                f"{over}{speed_up(fine):.1f}x",
                f"{rough_over}{speed_up(rough):.1f}x",
            ]
        )
    header = ["case", "`auto`", "worst gap", "fastest peer", "its time", "speed-up", "at 1e-4"]
    if all("slbfgs" in results[name] for name in names):
        header.append('`method="slbfgs"`')
        rows = [[*row, f"{results[row[0]]['slbfgs']:.3g} s"] for row in rows]
    if all("sklearn" in results[name] for name in names):
        header.append("over scikit-learn")
        rows = [[*row, f"{speed_up(results[row[0]]['sklearn']):.1f}x"] for row in rows]
    finished = [
        speed_up(results[name]["1e-08"]) for name in names if results[name]["1e-08"]["peer"]
    ]
    mean = f"{statistics.geometric_mean(finished):.1f}x" if finished else "none"
    return (
        f"{markdown(header, rows)}\n\nGeometric mean over the cases that a peer finished: {mean}."
    )


def main():
    options = parser(__doc__)
    options.add_argument("cases", nargs="*", help="cases or groups; by default the group 'nine'")
    options.add_argument("--threads", type=int, default=2)
    options.add_argument(
        "--cap", type=float, help="seconds for a peer's fit, instead of the case's own"
    )
    options.add_argument("--tuned", action="store_true", help="reuse the peers' saved settings")
    options.add_argument("--tune-only", action="store_true", help="only search for those settings")
    args = options.parse_args()
    groups = {case.group for case in CASES.values()}
    wanted = set(args.cases or ["nine"])
    if unknown := wanted - groups - set(CASES):
        options.error(
            f"no such case: {sorted(unknown)}; there are {sorted(groups)} and {list(CASES)}"
        )
    names = [name for name, case in CASES.items() if wanted & {name, case.group}]

    warnings.simplefilter("ignore")
    results, settings = load_results("race"), load_results("peer_settings")
    for name in names:
        print(name, flush=True)
        race = Race(CASES[name].build(args.data), args.threads, args.cap or CASES[name].cap)
        settings[name] = race.tune_all(settings.get(name, {}) if args.tuned else {})
        save_results("peer_settings", settings)
        if not args.tune_only:
            results[name] = {f"{gap:g}": race.final(settings[name], gap) for gap in GAPS}
            if CASES[name].group == "nine":
                runs = [race.ours(GAPS[-1], seed, "slbfgs") for seed in range(3)]
                results[name]["slbfgs"] = statistics.median(seconds for seconds, _ in runs)
            if CASES[name].group == "small":
                results[name]["sklearn"] = race.final(settings[name], GAPS[-1], "sklearn")
            print(" ", results[name], flush=True)
            save_results("race", results)
    for group in sorted(groups) if not args.tune_only else []:
        if members := [name for name in names if CASES[name].group == group]:
            whole = [
                name for name, case in CASES.items() if case.group == group and name in results
            ]
            show(f"race {group}", report(results, whole if args.publish else members), args.publish)
    show("machine", machine(), args.publish)


if __name__ == "__main__":
    main()
