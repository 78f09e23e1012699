import pytest


@pytest.fixture(autouse=True)
def both_routes(route):
    """Every test in this folder runs with the engine embedded, and again with it separate."""
