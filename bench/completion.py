"""Matrix completion against cmfrec's ALS; or, with --netflix, once at the size of Netflix."""

import resource
import warnings

import generated
import numpy as np
import scipy.sparse
from common import markdown, parser, show, timed
from datasets import load

import slbfgs

RANK = 10


class Contest:
    """A tenth of the ratings is held out; l2 = strength / N on the rest."""

    def __init__(self, users, items, ratings, strength):
        held = np.random.default_rng(0).random(len(ratings)) < 0.1
        centred, shape = ratings - ratings[~held].mean(), (users.max() + 1, items.max() + 1)
        self.train, self.test = (
            scipy.sparse.coo_matrix((centred[part], (users[part], items[part])), shape)
            for part in (~held, held)
        )
        self.strength = strength

    def scores(self, left, right):
        """The objective, and the held-out RMSE."""
        fit, held = (
            np.mean(((left[m.row] * right[m.col]).sum(axis=1) - m.data) ** 2)
            for m in (self.train, self.test)
        )
        return (
            fit + self.strength / self.train.nnz * ((left**2).sum() + (right**2).sum())
        ) / 2, held**0.5

    def als(self, sweeps, **variant):
        import cmfrec

        model = cmfrec.CMF(
            k=RANK,
            lambda_=self.strength,
            user_bias=False,
            item_bias=False,
            center=False,
            niter=sweeps,
            use_float=False,
            precompute_for_predictions=False,
            nthreads=2,
            random_state=1,
            verbose=False,
            **variant,
        )
        seconds, _ = timed(lambda: model.fit(self.train))
        return seconds, *self.scores(model.A_, model.B_)

    def als_to(self, target, **variant):
        """The fewest sweeps that reach the target, to within an eighth, by bisection."""
        low, high, found = 0, 48, (np.inf, np.nan, np.nan)
        while high - low > max(1, high // 8):
            sweeps = (low + high) // 2
            trial = self.als(sweeps, **variant)
            low, high, found = (low, sweeps, trial) if trial[1] <= target else (sweeps, high, found)
        return *found, high

    def ours_to(self, target, seed):
        def stop(so_far):
            if so_far.fun <= target:
                raise StopIteration

        def fit():
            problem = slbfgs.MatrixCompletion(
                self.train, rank=RANK, l2=self.strength / self.train.nnz, center=False
            )
            return problem.unpack(slbfgs.minimize(problem, rng=seed, n_threads=2, callback=stop).x)

        seconds, factors = timed(fit)
        value, rmse = self.scores(*factors[:2])
        return seconds if value <= target else np.inf, value, rmse


def race(name, strength, folder):
    contest = Contest(*load(name, folder), strength)
    variants = {"Cholesky": {"use_cg": False}, "CG": {"use_cg": True, "finalize_chol": False}}
    target = 1.001 * contest.als(40, use_cg=False)[1]
    theirs = {key: contest.als_to(target, **variant) for key, variant in variants.items()}
    best = min(theirs, key=theirs.get)
    ours, als = sorted(contest.ours_to(target, seed) for seed in range(3))[1], theirs[best]
    return [
        name,
        f"{target:.5g}",
        f"{ours[0]:.3f} s",
        f"{als[0]:.3f} s, {best}, {als[3]} sweeps",
        f"{als[0] / ours[0]:.1f}x",
        f"{ours[2]:.4f}",
        f"{als[2]:.4f}",
    ]


def netflix():
    ratings = generated.ratings(480_189, 17_770, 100_000_000, RANK, np.random.default_rng(0))
    count = len(ratings[0])
    setup, problem = timed(lambda: slbfgs.MatrixCompletion(ratings, rank=RANK, l2=10 / count))
    result = slbfgs.minimize(problem, rng=0, max_passes=10)
    history, peak = result.history, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return (
        f"With {count / 1e6:.0f} million generated ratings of 480,189 x 17,770 and rank {RANK}, "
        f"an epoch takes {np.median(np.diff(history.seconds)):.1f} s.\n"
        f"The first ends after {setup + history.seconds[0]:.0f} s. "
        f"The whole process, data included, peaks at {peak / 1e9:.1f} GB."
    )


def main():
    options = parser(__doc__)
    options.add_argument("--netflix", action="store_true")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    if args.netflix:
        show("netflix", netflix(), args.publish)
        return
    rows = [race("jester1", 100.0, args.data), race("insteval", 10.0, args.data)]
    header = ["data", "target", "slbfgs", "ALS", "speed-up", "held-out RMSE", "that of ALS"]
    show("completion", markdown(header, rows), args.publish)


if __name__ == "__main__":
    main()
