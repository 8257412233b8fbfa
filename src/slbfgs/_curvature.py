"""Builds a linear model's H0, and rebuilds it when the curvature has moved."""

import math
from dataclasses import replace

import numpy as np

from ._checks import all_finite
from ._models import (
    ROUGH_FLOOR,
    ClassBlocks,
    Dense,
    Diagonal,
    Model,
    drift,
    inverse_factor,
    inverse_of_root,
    reciprocal,
)
from ._row_space import Wide
from ._source import Pass, Source, class_pairs
from ._strategy import Strategy
from ._typing import Array

_LARGEST_ROOT = 500  # columns for a QR factorisation and an SVD
# The drifts at which a model is out of date. Blocks cost more, and are rough anyway.
_DRIFT, _BLOCK_DRIFT = 0.2, 0.5
# The stopping rule's floor with corners, whose duality gap is too loose to help it.
_FACE_FLOOR = 1e-4
_RIDGE_SAMPLE = 50_000  # coefficients that suffice to count the effective ones


class Curvature:
    def __init__(self, strategy: Strategy, source: Source):
        self.strategy, self.source = strategy, source
        self.form, self.survey, self.budget = strategy.form, strategy.survey, strategy.budget
        self.outputs, self.width, self.n_rows = strategy.outputs, strategy.width, strategy.n_rows
        self.n_coef = strategy.data.n_columns * self.outputs
        # Without corners, a softmax's coefficients sum to zero over the classes.
        self.balance = self.outputs > 1 and strategy.smooth

    def wants_moments(self, at: Pass | None, model: Model | None) -> bool:
        """Whether the pass after `at` should gather a new diagonal."""
        if self.strategy.constant or self.strategy.kind(model) is not Diagonal:
            return False
        if self.source.sample_limit:  # asking afterwards would cost a round
            return True
        if at is None or model is None:
            return False
        moved = drift(model.sketch, at.sketch)
        return moved > _DRIFT or (moved == 0 and model.moved > 1)

    def model(self, at: Pass, old: Model | None, effort: int, seed: int, fresh: bool) -> Model:
        kind = self.strategy.kind(old)
        if old is not None and isinstance(old, kind) and not self._stale(old, at, effort, fresh):
            return old
        if kind is Diagonal:
            return self._diagonal(at, old)
        if kind is Wide:
            return Wide(
                curvature=at.rows.curvature.copy(), exact=True, effort=effort, sketch=at.sketch
            )
        size = self.strategy.sample_size(kind, effort)
        self.budget.spend(size or self.n_rows)
        grams = self.source.grams(at, size, seed, kind is Dense)[:, : self.width, : self.width]
        if kind is ClassBlocks:
            blocks = grams + np.diag(self.form.l2[:: self.outputs])
            return ClassBlocks(
                hessians=blocks, balance=self.balance, effort=effort, sketch=at.sketch
            )
        model = Dense(
            hessian=self._assemble(grams), exact=size is None, effort=effort, sketch=at.sketch
        )
        return self._sharpened(model, at, size, seed) if fresh or effort else model

    def repenalised(self, model: Model, change: Array) -> Model | None:
        """The model for an l2 that differs by `change`, where that saves work."""
        if isinstance(model, Dense):
            return replace(model, hessian=model.hessian + np.diag(change), factor=None)
        if isinstance(model, ClassBlocks):
            return replace(model, hessians=model.hessians + np.diag(change[:: self.outputs]))
        if isinstance(model, Diagonal):
            ridge, least = self._ridge(model.variance, model.sketch)
            head = model.head_hessian + np.diag((ridge - model.ridge)[model.head])
            factor = inverse_factor(head)[0]
            return replace(
                model, ridge=ridge, least=least, head_hessian=head, head_factor=factor, moved=0.0
            )
        return None

    def _stale(self, old: Model, at: Pass, effort: int, fresh: bool) -> bool:
        harder, constant = effort > old.effort, self.strategy.constant
        if isinstance(old, Diagonal):
            moved = bool(at.request.beyond) or drift(old.sketch, at.sketch) > 0
            return not constant and moved and (fresh or at.request.moments)
        if constant and old.exact:
            return isinstance(old, Dense) and (fresh or harder) and old.shifted
        # Once epochs keep disappointing, the sketch, which sees few rows, is no longer trusted.
        if harder or at.request.beyond or (not old.rough and (fresh or effort >= 3)):
            return True
        limit = _BLOCK_DRIFT if old.rough else _DRIFT
        return self.strategy.cheap(type(old), effort) or drift(old.sketch, at.sketch) > limit

    def _assemble(self, grams: Array) -> Array:
        hessian = (
            np.ascontiguousarray(grams[0]) if self.outputs == 1 else self._softmax_hessian(grams)
        )
        hessian.flat[:: len(hessian) + 1] += self.form.l2
        return hessian

    def _softmax_hessian(self, grams: Array) -> Array:
        hessian = np.zeros((self.width, self.outputs, self.width, self.outputs))
        for (k, j), gram in zip(class_pairs(self.outputs), grams, strict=True):
            hessian[:, k, :, k] += gram
            hessian[:, j, :, j] += gram
            hessian[:, k, :, j] = hessian[:, j, :, k] = -gram
        # Adding a constant to every class changes nothing, and the gradient never points that
        # way. Some curvature there keeps the matrix regular.
        for column in range(0 if self.balance else self.n_coef // self.outputs, self.width):
            block = hessian[column, :, column, :]
            block += block.diagonal().min() / self.outputs
        return hessian.reshape(len(self.form.l2), -1)

    def _sharpened(self, model: Dense, at: Pass, size: int | None, seed: int) -> Dense:
        """Outliers and near-copies of columns can leave curvature below a Gram matrix's rounding.

        A QR factorisation of the same rows still sees it.
        """
        possible = self.strategy.smooth and self.outputs == 1 and self.width <= _LARGEST_ROOT
        root = self.source.root(at, size, seed) if possible and model.shifted else None
        if root is None or not all_finite(root):
            return model
        self.budget.spend(size or self.n_rows)
        root = np.vstack([root[:, : self.width], np.diag(np.sqrt(self.form.l2))])
        return replace(model, factor=inverse_of_root(root))

    def _diagonal(self, at: Pass, old: Model | None) -> Diagonal:
        first, second, total = self._moments(at)
        total = np.where(total > 0, total, 1.0)
        centre = (first.reshape(-1, self.outputs) / total).reshape(-1)
        variance = np.maximum(second - first * centre, 1e-14 * second)
        ridge, least = self._ridge(variance, at.sketch)
        model = Diagonal(
            variance=variance,
            ridge=ridge,
            centre=centre,
            total=total,
            intercept=self.form.intercept,
            balance=self.balance,
            least=least,
            sketch=at.sketch,
            moved=math.inf if old is None else drift(old.sketch, at.sketch),
        )
        if old is None and not self.strategy.constant:  # the curvature is about to move
            return model
        return self._with_head(model, at, old)

    def _moments(self, at: Pass) -> list[Array]:
        """The curvature-weighted sums of the columns, of their squares, and of ones."""
        if not at.request.moments:
            # While all rows have about one curvature, the survey has these already.
            if self.strategy.constant or not at.x[: self.n_coef].any():
                total = self.source.intercept_hessian(at).diagonal()
                return [
                    np.outer(part, total).ravel()
                    for part in (self.survey.mean, self.survey.square, 1.0)
                ]
            self.budget.spend(self.n_rows)
            at = self.source.sweep(at.x, replace(at.request, moments=True))
        return np.split(at.sums[len(at.x) :], [self.n_coef, 2 * self.n_coef])

    def _ridge(self, variance: Array, sketch: Array) -> tuple[Array, float]:
        """What a diagonal H0 adds for the penalty, and the least eigenvalue that then remains."""
        l2, smooth = self.form.l2[: self.n_coef], self.strategy.smooth
        # Many directions have the penalty's curvature alone, the more so as the effective columns
        # approach the effective rows. Counting it several times keeps H0 from starving them.
        rows = (
            self.n_rows * self.outputs * float(sketch.mean() ** 2 / ((sketch**2).mean() + 1e-300))
        )
        times, stride = 4, (len(l2) // _RIDGE_SAMPLE) | 1
        some, their_l2 = variance[::stride], l2[::stride]
        for _ in range(4 if smooth else 0):
            if stride * (some @ reciprocal(some + times * their_l2)) <= rows / 4:
                break
            times *= 2
        ridge = times * l2
        least = np.divide(l2, variance + ridge, out=np.ones_like(l2), where=variance > 0).min()
        return ridge, max(min(float(least), 1 / 4), ROUGH_FLOOR if smooth else _FACE_FLOOR)

    def _with_head(self, model: Diagonal, at: Pass, old: Model | None) -> Diagonal:
        """With an exact block for the most frequent columns, where that pays."""
        size = self.strategy.head_size(model.dimension(None))
        if size < 20:
            return model
        if isinstance(old, Diagonal) and drift(old.head_sketch, at.sketch) < _BLOCK_DRIFT:
            kept = ("head", "head_hessian", "head_factor", "head_sketch")
            return replace(model, **{name: getattr(old, name) for name in kept})
        frequency = self.survey.square * reciprocal(self.survey.peak**2)
        head = np.sort(np.argpartition(-frequency, size - 1)[:size])
        gram = self.source.gram_of(at, head)
        if gram is None:
            return model
        self.budget.spend(self.n_rows)
        hessian = gram[:-1, :-1] - np.outer(gram[-1, :-1], gram[-1, :-1] / model.total)
        # The last term outweighs the rounding in that subtraction.
        hessian.flat[:: size + 1] += model.ridge[head] + 1e-7 * model.variance[head]
        factor = inverse_factor(hessian)[0]
        return replace(
            model, head=head, head_hessian=hessian, head_factor=factor, head_sketch=at.sketch
        )
