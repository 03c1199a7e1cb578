import pytest
from matplotlib.figure import Figure


@pytest.fixture
def ax():
    """Axes that must end up labelled and drawable."""
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    axes.figure.draw_without_rendering()
