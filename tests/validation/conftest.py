import pytest


@pytest.fixture(autouse=True)
def every_refit(usual_refits):
    """These tests are about the refits themselves."""
