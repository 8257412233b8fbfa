import hypothesis
import pytest

from slbfgs._problems.linear import strategy

hypothesis.settings.register_profile(
    "quick", derandomize=True, max_examples=30, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(params=["dense H0", "diagonal H0"])
def either_h0(request, monkeypatch):
    """Small problems would never reach the code for large ones."""
    if request.param == "diagonal H0":
        monkeypatch.setattr(strategy, "_LARGEST_FACTOR", 0)
