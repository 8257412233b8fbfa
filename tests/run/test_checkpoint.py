import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run, check_resumes, stop_at
from numpy.testing import assert_array_equal
from reference import Linear, as_finite_sum, random_data
from released import CHECKPOINTED, CHECKPOINTED_3

from slbfgs import LinearModel, MatrixCompletion, Status, minimize
from slbfgs._run import checkpoint as checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
X, Y = random_data("logistic", 12_000, 8, density=0.6)
RATINGS = scipy.sparse.coo_array(X[:200])
PROBLEMS = {
    "dense": lambda: LinearModel(X, Y, loss="logistic", l2=1e-4),
    "sparse": lambda: LinearModel(scipy.sparse.csr_array(X), Y, loss="squared_hinge"),
    "multinomial": lambda: LinearModel(X, Y + (X[:, 0] > 1), loss="multinomial", l2=1e-4),
    "lasso": lambda: LinearModel(X, Y, loss="logistic", l1=[0] + [1e-2] * 7),
    "wide": lambda: LinearModel(X[:300].T.copy(), [0, 1] * 4, loss="logistic", l2=1e-2),
    "empty columns": lambda: LinearModel(
        scipy.sparse.kron(X[:200], np.eye(1, 20), "csr"), Y[:200], loss="logistic", l2=1e-3
    ),
    "completion": lambda: MatrixCompletion(RATINGS, rank=2, l2=1e-3),
    "finite sum": lambda: as_finite_sum(Linear(X[:900] + 1, Y[:900], "logistic", 1e-3), False),
}
METHODS = [{"method": name, "step_size": 0.05} for name in ("slbfgs", "svrg", "sqn", "sgd")]
METHODS[1]["anchor"], METHODS[2]["schedule"] = "random", "1/t"


@pytest.mark.parametrize("name", PROBLEMS)
def test_auto_resumes_to_the_same_bits(either_h0, tmp_path, name):
    check_resumes(PROBLEMS[name](), tmp_path / "run.npz", tol=1e-12)


@pytest.mark.parametrize("name", ["dense", "completion", "finite sum"])
@pytest.mark.parametrize("options", METHODS, ids=lambda options: options["method"])
def test_published_methods_resume_to_the_same_bits(tmp_path, name, options):
    check_resumes(PROBLEMS[name](), tmp_path / "no suffix", **options, tol=0)


def test_resume_after_a_budget_or_an_interrupt(tmp_path):
    problem, options = PROBLEMS["completion"](), {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    assert minimize(problem, max_passes=12.5, **options).status == Status.OUT_OF_BUDGET
    with pytest.raises(KeyboardInterrupt):
        minimize(problem, callback=stop_at(12, KeyboardInterrupt), **options)
    seen = []
    assert_same_run(minimize(problem, callback=seen.append, **options), minimize(problem, rng=0))
    assert seen[0].nit == 13


def test_sigkill_in_the_middle_of_a_write(tmp_path):
    path = tmp_path / "run.npz"
    code = f"""
import os, sys, numpy as np
sys.path[:0] = {[str(folder) for folder in Path(__file__).parents[:2]]!r}
from test_checkpoint import PROBLEMS, checkpoints, minimize
checkpoints._WORK_PER_SAVE, save, saves = 0, np.savez, []
def dying(stream, **arrays):
    saves.append(save(stream, **arrays))
    if len(saves) == 4:
        stream.truncate(stream.tell() // 2)
        os.kill(os.getpid(), {signal.SIGKILL:d})
np.savez = dying
minimize(PROBLEMS["completion"](), rng=0, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    problem, seen = PROBLEMS["completion"](), []
    assert_same_run(
        minimize(problem, rng=0, checkpoint=path, callback=seen.append), minimize(problem, rng=0)
    )
    assert seen[0].nit == 3


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "run.npz"
    minimize(PROBLEMS["dense"](), rng=0, checkpoint=path, callback=stop_at(1))
    return path


def test_a_failing_write(saved, monkeypatch):
    def full_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="could not be written") as caught:
        minimize(PROBLEMS["dense"](), checkpoint=saved)
    assert caught.value.result.nit == 2
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


def rewrite(path, drop="", **changes):
    with np.load(path, allow_pickle=False) as file:
        arrays = {name: file[name] for name in file.files if name != drop}
    np.savez(path, **arrays | changes)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    with np.load(path) as file:
        content[content.index(file["run/method/x"].tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path: np.savez(path, X=X[:3]), "not written by slbfgs"),
        (lambda path: rewrite(path, version=4), "format version 4"),
        (lambda path: rewrite(path, drop="run/rows"), "lacks 'rows'"),
        (lambda path: rewrite(path, extra=np.array([{}])), "damaged"),
    ],
)
def test_bad_files_are_refused_and_left_alone(saved, damage, words):
    damage(saved)
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=words):
        minimize(PROBLEMS["dense"](), checkpoint=saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"l2": 1e-3}, {}, "l2 differs"),
        ({"loss": "squared_hinge"}, {}, "loss is 'logistic' there"),
        ({"X": X[1:], "y": Y[1:]}, {}, "n_samples is 12000 there and 11999 here"),
        ({"X": X + 1e-3 * (np.arange(len(X)) == 9)[:, None]}, {}, "X or sample_weight differs"),
        ({"y": np.r_[1 - Y[0], Y[1:]]}, {}, "the objective at its point"),
        ({}, METHODS[0], "method is 'auto' there and 'slbfgs' here"),
        ({}, {"batch_size": 10}, "batch_size is None there and 10 here"),
        ({}, {"rng": 1}, "rng is '0' there"),
    ],
)
def test_other_data_or_settings_are_refused(saved, data, options, words):
    before = saved.read_bytes()
    problem = LinearModel(**{"X": X, "y": Y, "loss": "logistic", "l2": 1e-4} | data)
    with pytest.raises(ValueError, match=f"other data or settings: {words}"):
        minimize(problem, checkpoint=saved, **options)
    assert saved.read_bytes() == before


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_other_stored_zeros_are_refused(tmp_path):
    """They change which columns are left out, though not the objective."""
    reference = fixture_reference(empty_columns=True)
    minimize(reference.problem(), checkpoint=tmp_path / "run.npz")
    reference.X[0, 0] = 1
    reference.X.data[0] = 0
    with pytest.raises(ValueError, match="other data or settings: its point has 5 parameters"):
        minimize(reference.problem(), checkpoint=tmp_path / "run.npz")


def test_a_missing_folder_is_refused_before_the_fit(tmp_path):
    with pytest.raises(ValueError, match="folder that exists"):
        minimize(PROBLEMS["dense"](), checkpoint=tmp_path / "absent" / "run.npz")


def test_saves_are_spaced_by_their_cost(tmp_path, monkeypatch):
    clock, writes = [0.0], []
    monkeypatch.setattr(checkpoints.time, "perf_counter", lambda: clock[0])

    def slow_write(stream, **arrays):
        writes.append(int(arrays["run/epoch"]))
        clock[0] += 1

    monkeypatch.setattr(np, "savez", slow_write)
    checkpoint = checkpoints.Checkpoint(tmp_path / "run.npz", {}, {})
    for epoch in range(1000):
        clock[0] += 1
        checkpoint.offer({"epoch": epoch})
    checkpoint.flush()
    assert 20 < len(writes) < 50 and writes[-1] == 999


def fixture_reference(empty_columns):
    """Made without a random generator, whose stream NumPy may change."""
    X = np.arange(240).reshape(60, 4) ** 2 % 17 - 8.0
    if empty_columns:
        X = scipy.sparse.csr_array(np.kron(X, [0, 0, 1, 0, 0]))
    return Linear(X, np.arange(60) % 3 == 0, "logistic", 0.01)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("v1-auto", {}),
        ("v1-slbfgs", {"method": "slbfgs", "step_size": 0.02, "batch_size": 4}),
        ("v1-empty-columns", {}),
        ("v2-empty-columns", {}),
    ],
)
def test_files_of_every_version_still_resume(tmp_path, name, options):
    path = shutil.copy(Path(__file__).parents[1] / "stored" / f"checkpoint-{name}.npz", tmp_path)
    reference, seen = fixture_reference("empty" in name), []
    result = minimize(
        reference.problem(), checkpoint=path, callback=seen.append, tol=1e-12, **options
    )
    assert seen[0].nit == 3 and len(result.history) == result.nit
    assert result.fun == pytest.approx(reference.optimum(), rel=1e-10)
    again = minimize(reference.problem(), checkpoint=path, tol=1e-12, **options)
    assert_array_equal(again.x, result.x)  # from the file as this release rewrote it


@pytest.mark.parametrize("name", CHECKPOINTED)
def test_every_stored_preconditioner_still_resumes(tmp_path, monkeypatch, name):
    make, largest_factor = CHECKPOINTED[name]
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", largest_factor)
    path = shutil.copy(Path(__file__).parents[1] / "stored" / f"checkpoint-v2-{name}.npz", tmp_path)
    with np.load(path) as saved:
        history = saved["run/history"]
    result = minimize(make(), checkpoint=path, tol=1e-12)
    assert result.success
    assert_array_equal(result.history.tolist()[: len(history)], history)
    assert result.fun == pytest.approx(minimize(make(), tol=1e-12, rng=0).fun, rel=1e-9)


@pytest.mark.parametrize("name", ["diagonal", "wide", "node-blocks"])
def test_stored_names_do_not_follow_the_code(tmp_path, monkeypatch, name):
    make, largest_factor = CHECKPOINTED[name]
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", largest_factor)
    minimize(make(), checkpoint=tmp_path / "run.npz", callback=stop_at(2), tol=1e-12, rng=0)
    stored = Path(__file__).parents[1] / "stored" / f"checkpoint-v2-{name}.npz"
    with np.load(stored) as old, np.load(tmp_path / "run.npz") as new:
        assert set(old.files) <= set(new.files)
        assert old["run/method/model/kind"] == new["run/method/model/kind"]


@pytest.mark.parametrize("name", CHECKPOINTED_3)
def test_files_of_version_3_still_resume(tmp_path, name):
    make, options = CHECKPOINTED_3[name]
    path = shutil.copy(Path(__file__).parents[1] / "stored" / f"checkpoint-v3-{name}.npz", tmp_path)
    with np.load(path) as saved:
        history = saved["run/history"]
    result = minimize(make(), checkpoint=path, **options)
    assert result.success and "unrecorded" not in result.work
    assert_array_equal(result.history.passes[: len(history)], history[:, 0])
    assert result.fun == pytest.approx(minimize(make(), tol=1e-10, rng=0).fun, rel=1e-7)
