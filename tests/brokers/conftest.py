import contextlib

import pytest

from tests.service.conftest import plant, plant_on, serve  # noqa: F401
from tests.service.relay import Relay


@pytest.fixture
def relay_to():
    with contextlib.ExitStack() as stack:
        yield lambda broker, **faults: stack.enter_context(contextlib.closing(Relay(broker.port, **faults)))
