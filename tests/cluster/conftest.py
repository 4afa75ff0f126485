import pytest

from tests.support.kafka import Tansu


@pytest.fixture
def broker():
    with Tansu() as running:
        yield running
