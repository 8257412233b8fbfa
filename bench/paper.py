"""The experiments of Moritz, Nishihara and Jordan (2016), on stand-in data or on their own."""

import warnings
from dataclasses import dataclass

import numpy as np
from cases import standardised, tfidf
from common import markdown, parser, save_figure, show
from datasets import load
from matplotlib.figure import Figure
from ratings_file import read_ratings
from sklearn.datasets import load_svmlight_file

import slbfgs

METHODS = ("slbfgs", "svrg", "sqn", "sgd")
SCHEDULES = ("constant", "1/sqrt(t)", "1/t")
SELF_TUNING = "slbfgs, no step size"
ROUNDING = 1e-16


@dataclass
class Experiment:
    name: str
    problem: object
    passes: int
    steps: dict  # for each method, the grid of step sizes
    convex: bool = True

    def run(self):
        """For each method and step size, the run with the best schedule; and the two
        methods that set their own steps."""
        self.runs = {
            method: {step: self.best_schedule(method, step) for step in self.steps[method]}
            for method in METHODS
        }
        # From the published methods' start, which for matrix completion is next to the saddle.
        start = (
            np.random.default_rng(0).normal(size=self.problem.n_params) * 1e-5 * (not self.convex)
        )
        limits = {"tol": 0, "max_passes": self.passes, "rng": 0}
        self.untuned = {
            SELF_TUNING: slbfgs.minimize(self.problem, start, method="slbfgs", **limits),
            "auto": slbfgs.minimize(self.problem, **limits),
        }
        self.optimum = (
            slbfgs.minimize(self.problem, tol=1e-15, max_passes=200, rng=0).fun
            if self.convex
            else 0.0
        )
        return self

    def best_schedule(self, method, step):
        # b = 100, b_H = 10 b, L = 10, M = 10 and m = N / b are the defaults.
        runs = []
        for schedule in SCHEDULES if method in ("sqn", "sgd") else SCHEDULES[:1]:
            options = {"method": method, "step_size": step, "schedule": schedule, "rng": 0}
            runs.append(slbfgs.minimize(self.problem, tol=0, max_passes=self.passes, **options))
            runs[-1].schedule = schedule
        return min(runs, key=final)

    def best(self):
        chosen = {
            method: min(runs.items(), key=lambda item: final(item[1]))
            for method, runs in self.runs.items()
        }
        return {
            f"{method}, {step:g}" + f", {run.schedule}" * (method in ("sqn", "sgd")): run
            for method, (step, run) in chosen.items()
        }

    def error(self, values):
        return np.maximum(values - self.optimum, ROUNDING * self.optimum)

    def draw(self, ax, runs, title):
        for label, run in runs.items():
            diverged = run.status == slbfgs.Status.DIVERGED
            ax.plot(
                run.history.passes,
                self.error(run.history.fun),
                ".-",
                label=label + " (diverges)" * diverged,
            )
        top = 3 * self.error(self.problem.value(np.zeros(self.problem.n_params)))
        if self.convex:
            ax.set(yscale="log", ylim=(self.optimum * ROUNDING / 3 or 1e-22, top), ylabel="f - f*")
        else:
            ax.set(ylim=(0.95 * min(run.fun for run in runs.values()), 0.36 * top), ylabel="f")
        ax.set(title=title, xlabel="passes", xlim=(0, self.passes))
        ax.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17))

    def table(self):
        steps = sorted({step for grid in self.steps.values() for step in grid})

        def cell(run):
            if run is None or run.status == slbfgs.Status.DIVERGED:
                return "" if run is None else "diverges"
            return f"{self.error(final(run)):.0e}" if self.convex else f"{final(run):.3g}"

        rows = [
            [method, *(cell(self.runs[method].get(step)) for step in steps)] for method in METHODS
        ]
        untuned = "; ".join(f"{label}: {cell(run)}" for label, run in self.untuned.items())
        heading = f"{self.name}, after {self.passes} passes ({untuned}):"
        return f"{heading}\n\n" + markdown(["step size", *(f"{step:g}" for step in steps)], rows)


def to_the_optimum(problem):
    """Passes from the saddle to within 1e-3 of the optimum's value."""
    target = slbfgs.minimize(problem, tol=1e-6, rng=0).fun * (1 + 1e-3)

    def stop(result):
        if result.fun <= target:
            raise StopIteration

    def passes(seed, **options):
        start = np.random.default_rng(seed).normal(size=problem.n_params) * 1e-5
        run = slbfgs.minimize(
            problem, start, tol=0, max_passes=600, rng=seed, callback=stop, **options
        )
        return run.passes if run.fun <= target else np.inf

    ours = [passes(seed, method="slbfgs") for seed in range(3)]
    best, step = min(
        (passes(0, method="svrg", step_size=step), step) for step in (0.3, 0.5, 1, 2, 3)
    )
    return (
        f'From the saddle to within 1e-3 of the optimum, `"slbfgs"` with no step size takes '
        f"{min(ours):.0f} to {max(ours):.0f} passes on three seeds.\n"
        f"SVRG takes {best:.0f} at its best step, {step:g}."
    )


def final(run):
    return run.history.fun[-1] if run.nit and run.status != slbfgs.Status.DIVERGED else np.inf


def grids(curved, plain):
    return {"slbfgs": curved, "sqn": curved, "svrg": plain, "sgd": plain}


def experiments(args):
    half_decades = [1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1]
    if args.ridge:
        X, y = load_svmlight_file(args.ridge)
        designs = {"ridge": X.toarray()}
    else:
        X, y = load("flights_dense", args.data)
        designs = {"ridge": X[:, :14], "ridge with indicator columns": X}
    for name, X in designs.items():
        problem = slbfgs.LinearModel(
            standardised(X[:, X.std(axis=0) > 0]), y - y.mean(), l2=1e-3, fit_intercept=False
        )
        yield Experiment(name, problem, 24, grids(half_decades, half_decades))

    if args.svm:
        X, y = load_svmlight_file(args.svm)
    else:  # RCV1 has 16 rows a column; with all its words, imdb would be separable
        X, y = load("imdb", args.data)
        X = tfidf(X[:, np.argsort(-X.getnnz(axis=0), kind="stable")[:2000]])
    problem = slbfgs.LinearModel(X, y, loss="squared_hinge", fit_intercept=False)
    yield Experiment("SVM", problem, 24, grids(half_decades[:6], [0.3, 1, 3, 10, 30, 100]))

    ratings = read_ratings(args.ratings) if args.ratings else load("jester1", args.data)
    if not args.ratings:  # a step costs O(d) whatever the batch, so take every 25th user
        ratings = tuple(part[ratings[0] % 25 == 0] for part in (ratings[0] // 25, *ratings[1:]))
    problem = slbfgs.MatrixCompletion(ratings, rank=10, l2=1e-4, scale_penalty=True)
    yield Experiment(
        "matrix completion", problem, 24, grids([1e-3, 0.01, 0.1], [0.1, 1, 10]), convex=False
    )


def main():
    options = parser(__doc__)
    options.add_argument("--ridge", help="a LIBSVM file, such as YearPredictionMSD")
    options.add_argument("--svm", help="a LIBSVM file, such as rcv1.binary")
    options.add_argument("--ratings", help="triples of user, item and rating: text or .npy")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    done = {each.name: each.run() for each in experiments(args)}

    figure = Figure(figsize=(13, 4.6), layout="constrained")
    for name, ax in zip(("ridge", "SVM", "matrix completion"), figure.subplots(1, 3), strict=True):
        done[name].draw(ax, done[name].best() | done[name].untuned, name)
    save_figure(figure, "paper_1", args.publish)
    for number, name in ((2, "ridge"), (3, "SVM")):
        figure = Figure(figsize=(13, 4.6), layout="constrained")
        for method, ax in zip(METHODS, figure.subplots(1, 4, sharey=True), strict=True):
            runs = {f"{step:g}": run for step, run in done[name].runs[method].items()}
            if method == "slbfgs":
                runs["no step size"] = done[name].untuned[SELF_TUNING]
            done[name].draw(ax, runs, f"{name}: {method}")
        save_figure(figure, f"paper_{number}", args.publish)
    show("paper", "\n\n".join(each.table() for each in done.values()), args.publish)
    show("saddle", to_the_optimum(done["matrix completion"].problem), args.publish)


if __name__ == "__main__":
    main()
