"""A pytest plugin that runs scikit-learn's own installed tests on our classes: `make test-sklearn`.

Tests that name none of our classes are left out. expected_failures.toml gives the reason for each
test that may fail.
"""

import inspect
import re
import sys
import tomllib
from pathlib import Path

import pytest
from sklearn import linear_model, svm

from slbfgs import sklearn as ours

EXPECTED = tomllib.loads(Path(__file__).with_name("expected_failures.toml").read_text())["failure"]


for name in ours.__all__:
    original = getattr(svm if name == "LinearSVC" else linear_model, name)
    if hasattr(original, "_get_loss"):  # the GLM tests make their data with it
        getattr(ours, name)._get_loss = original._get_loss
    for module in list(sys.modules.values()):
        if (
            getattr(module, "__name__", "").startswith("sklearn")
            and vars(module).get(name) is original
        ):
            setattr(module, name, getattr(ours, name))


def pytest_collection_modifyitems(items):
    def names_ours(item):
        text = inspect.getsource(item.function) + repr(getattr(item, "callspec", ""))
        return re.search(rf"\b({'|'.join(ours.__all__)})\b|glm_dataset", text)

    items[:] = filter(names_ours, items)
    for item in items:
        for failure in EXPECTED:
            if item.originalname in failure["tests"]:
                item.add_marker(pytest.mark.xfail(reason=failure["reason"], strict=False))
