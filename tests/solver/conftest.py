import pytest


@pytest.fixture(autouse=True)
def both_tunings(tuning):
    """Every test of the solver runs tuned for a CPU and for a GPU."""
