import pytest

import caremarket as cm
from caremarket.registry import registry
from caremarket.testing import simulate_market


@pytest.fixture(scope="session")
def simulation():
    return simulate_market()


@pytest.fixture(scope="session")
def market(simulation):
    return simulation.market()


@pytest.fixture(scope="session")
def plain(market):
    return cm.fit("logit", market, utility="distance + quality")


@pytest.fixture(scope="session")
def with_effects(market):
    return cm.fit("logit", market, utility="distance", facility_effects=True)


@pytest.fixture
def fresh_registry():
    registry.cache_clear()
    yield
    registry.cache_clear()
