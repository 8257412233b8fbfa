import io
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import slbfgs
from slbfgs import losses

STORED = Path(__file__).parents[1] / "stored"
rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": rng.normal(size=200), "kind": rng.choice(list("pqr"), 200)})
FRAME["b"], FRAME["w"] = 1e3 * rng.normal(size=200), rng.integers(3, size=200)
SIGNAL = FRAME["a"] + (FRAME["kind"] == "q")
FRAME["n"], FRAME["o"] = 1 + rng.poisson(np.exp(SIGNAL / 2)), rng.normal(size=200) / 9
FRAME["ok"] = np.where(SIGNAL + rng.logistic(size=200) > 0, "yes", "no")
FRAME["grade"] = np.digitize(SIGNAL + rng.logistic(size=200), [0, 1])


@pytest.fixture(autouse=True)
def data(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


@pytest.mark.parametrize(
    ("name", "loss", "target"),
    [
        *((name, name, "ok") for name in ("logistic", "hinge", "squared_hinge")),
        *((name, name, "n") for name in ("squared", "poisson", "gamma")),
        ("multinomial", "multinomial", "grade"),
        ("huber:1", losses.Huber(1), "n"),
        ("quantile:0.8", losses.Quantile(0.8), "n"),
        ("tweedie:1.5", losses.Tweedie(1.5), "n"),
        ("negative-binomial:2", losses.NegativeBinomial(2), "n"),
    ],
)
def test_every_loss_fits_and_predicts_as_the_library_does(command, name, loss, target):
    offset = None if target == "grade" else FRAME["o"]
    line = f"fit data.csv --target {target} --loss {name} --columns a,kind,b --weight w --l2 0.01"
    line += " --offset o" * (offset is not None)
    report = json.loads(command(f"{line} --l1 0.02 --json -o m.json").out)
    X, options = FRAME[["a", "kind", "b"]], {"sample_weight": FRAME["w"], "offset": offset}
    problem = slbfgs.LinearModel(X, FRAME[target], loss=loss, l2=0.01, l1=0.02, **options)
    assert report["success"] and report["n_samples"] == 200
    assert list(report["coef"]) == problem.feature_names
    x = np.append([*report["coef"].values()], report["intercept"])
    assert problem.value(x) == pytest.approx(report["fun"], rel=1e-12)
    assert report["fun"] == pytest.approx(slbfgs.minimize(problem, rng=1).fun, rel=1e-7)

    FRAME[["o", "b", "kind", "a"]].rename(columns=str.upper).to_parquet("new.parquet")
    found, wanted = table(command("predict m.json new.parquet")), problem.predict(x, X, offset)
    assert_allclose(
        found.iloc[:, 1:] if target == "grade" else found.iloc[:, -1], wanted, 1e-10, 1e-12
    )
    if target == "ok":
        assert ((found["prediction"] == "yes") == (wanted > (name == "logistic") / 2)).all()
    if target == "grade":
        assert (found["prediction"] == wanted.argmax(axis=1)).all()


def test_summary(command):
    line = "fit data.csv --target ok --columns a,b,kind --summary"
    theirs = smf.logit("y ~ kind + a + b", FRAME.assign(y=1 * (FRAME["ok"] == "yes"))).fit(disp=0)
    errors = {
        row["name"]: row["std_error"]
        for row in json.loads(command(line + " --json").out)["summary"]
    }
    assert_allclose(
        [errors[name] for name in ("intercept", "kind[q]", "kind[r]", "a", "b")], theirs.bse, 1e-5
    )
    assert "std error" in command(line).out and "HC0" in command(line + " --robust").out


def test_cross_validation_with_a_fold_a_row(command):
    FRAME[:20].to_csv("few.csv", index=False)
    report = json.loads(
        command("fit few.csv --target n --columns a,o --cv 20 --l2 0.1,9 --json").out
    )
    X, y = FRAME[["a", "o"]][:20].to_numpy(), FRAME["n"][:20].to_numpy()
    for row in report["cv"]:
        fits = [Ridge(19 * row["l2"]).fit(np.delete(X, i, 0), np.delete(y, i)) for i in range(20)]
        errors = [fit.predict(X)[i] - y[i] for i, fit in enumerate(fits)]
        assert row["loss"] == pytest.approx(np.mean(np.square(errors)) / 2, rel=1e-6)
    assert report["l2"] == min(report["cv"], key=lambda row: row["loss"])["l2"]


@pytest.mark.parametrize("flags", ["--target ok", "--target grade --loss multinomial --l1 auto"])
def test_a_grid_brackets_its_best_penalty(command, flags):
    FRAME.assign(grade=[7, *FRAME["grade"][1:]], w=[1, *FRAME["w"][1:]]).to_csv(
        "rare.csv", index=False
    )
    line = f"fit rare.csv {flags} --columns a,b,kind --weight w --cv 3"
    scores = [row["loss"] for row in json.loads(command(line + " --json").out)["cv"]]
    assert min(scores) < 0.97 * scores[0] and min(scores) < scores[-1]


@pytest.mark.parametrize("base", [0, 1])
def test_libsvm_keeps_its_base_and_width(command, base):
    X = FRAME[["a", "o", "w"]].to_numpy()

    def write(name, indices, extra=""):
        pairs = (" ".join(f"{j + base}:{row[j]}" for j in indices) for row in X)
        labels = np.where(FRAME["ok"] == "yes", "+1", "-1.0")
        Path(name).write_text(
            "".join(f"{y} {x}{extra}\n" for y, x in zip(labels, pairs, strict=True))
        )

    write("train", [0, 1, 2])
    report = json.loads(command("fit train --loss logistic --l2 0.005 -o m.json --json").out)
    peer = LogisticRegression(tol=1e-12).fit(X, FRAME["ok"])
    assert report["coef"] == pytest.approx(
        {f"{j + base}": c for j, c in enumerate(peer.coef_[0])}, abs=1e-4
    )
    write("test", [1], " 2000000000:5")
    printed = command("predict m.json test")
    wanted = expit(X[:, 1] * report["coef"][f"{1 + base}"] + report["intercept"])
    assert_allclose(table(printed)["p_1"], wanted)
    assert "2,000,000,000, add zero" in printed.err and set(table(printed)["prediction"]) <= {1, -1}


def test_a_huge_index_costs_no_memory(command):
    Path("wide").write_text("3 7:1\n5 2000000000:1\n")
    report = json.loads(command("fit wide --no-intercept --json -o m.json").out)
    assert report["coef"] == pytest.approx({"7": 3, "2000000000": 5})
    assert_allclose(table(command("predict m.json wide"))["prediction"], [3, 5])


def test_labels_stay_text_in_a_spreadsheet(command):
    Path("f.csv").write_text('x,y\n0,=1+1\n1,"@a,b"\n')
    command("fit f.csv --target y --l2 0.1 -o m.json")
    command("predict m.json f.csv -o out.csv")
    found = pd.read_csv("out.csv")
    assert list(found) == ["prediction", "p_=1+1", "p_@a,b"]
    assert list(found["prediction"]) == ["'=1+1", "'@a,b"]


def test_a_run_that_ends_early_fails_and_resumes(command):
    line = "fit data.csv --target ok --columns a,b --checkpoint run.npz -o m.json --plot gap.png"
    assert "Out of budget" in command(line + " --max-passes 5", 1).err
    assert "had not converged" in command("predict m.json data.csv").err
    assert command(line).out == command("fit data.csv --target ok --columns a,b").out
    assert Path("gap.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir()) == ["data.csv", "gap.png", "m.json", "run.npz"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "needs --target. The columns are 'a', 'kind'"),
        ("--target ok --loss squared", "line 2, column 'ok'"),
        ("--target n --loss huber", "as in huber:1.35"),
        ("--target n --loss lasso", "--loss must be one of"),
        ("--target n --l2 -1", "--l2: must be a number"),
        ("--target n --l1 1,2", "--l1 needs --cv"),
        ("--target n --l1 1 --summary", "L1 penalty"),
        ("--target n --columns a,n", "cannot be a feature too"),
        ("--target n --weight a", "column 'a': a weight is negative"),
        ("--target n --cv 500", "--cv 500 needs that many rows"),
        ("--target n --plot data.csv", "also an input"),
        ("--target n --plot gap.doc", "--plot must end in"),
        ("--target n --checkpoint no/such", "folder that exists"),
    ],
)
def test_bad_input_changes_nothing(command, flags, words):
    Path("m.json").write_text("old")
    printed = command(f"fit data.csv -o m.json {flags}", 2)
    assert words in printed.err and not printed.out
    assert Path("m.json").read_text() == "old" and sorted(os.listdir()) == ["data.csv", "m.json"]


def test_stored_models_still_predict(command):
    Path("t.csv").write_text("kind,a,o\nq,2,0.5\nnew,1,0\n")
    Path("s").write_text("0 1:2 3:1\n")
    model = json.loads((STORED / "model-v1-table.json").read_text())
    (a, _, q, _), b = model["coef"][0], model["intercept"][0]
    printed = command(f"predict {STORED}/model-v1-table.json t.csv")
    assert_allclose(table(printed)["p_yes"], expit([2 * a + q + b + 0.5, a + b]))
    assert "add zero: 'new'" in printed.err
    model = json.loads((STORED / "model-v1-libsvm.json").read_text())
    shares = np.exp(np.array(model["coef"]) @ [2, 1] + model["intercept"])
    found = table(command(f"predict {STORED}/model-v1-libsvm.json s"))
    assert_allclose(found[["p_0", "p_1", "p_2"]], [shares / shares.sum()])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "a newer slbfgs is needed"),
        ({"format": None}, "was not written by"),
        ({"coef": [[1.0]]}, "'coef' does not fit"),
        ({"features": [0, 1, 2, 9]}, "'features' does not fit"),
        ({"table": {}}, "is damaged"),
    ],
)
def test_bad_model_files(command, change, words):
    model = json.loads((STORED / "model-v1-table.json").read_text())
    Path("m.json").write_text(json.dumps(model | change))
    assert words in command("predict m.json data.csv", 2).err
    assert "is no model file" in command("predict data.csv m.json", 2).err


def test_a_pipe_in_and_progress_on_a_terminal():
    reader, terminal = pty.openpty()
    line = [sys.executable, "-m", "slbfgs", "fit", "-", "--json"]
    done = subprocess.run(line, input=b"1 1:0\n3 1:1\n", stdout=subprocess.PIPE, stderr=terminal)
    assert done.returncode == 0 and json.loads(done.stdout)["coef"] == pytest.approx({"1": 2})
    assert b"\repoch 1" in os.read(reader, 1000)
    os.close(reader), os.close(terminal)


def test_bench(command, monkeypatch):
    monkeypatch.setattr("slbfgs._cli.bench._REPEATS", 2)
    monkeypatch.setattr("slbfgs._cli.bench._FITS", 1)
    figures = json.loads(command("bench --megabytes 1 --json").out)
    assert len({(k["kernel"], k["storage"], k["dtype"]) for k in figures["kernels"]}) == 13
    first = figures["kernels"][0]
    assert first["gb_per_s"]["max"] == pytest.approx(1e-3 / first["seconds"]["min"])
    assert [fit["success"] for fit in figures["fits"]] == [True, True]
    assert "Instruction set: " in command("bench --megabytes 1").out
