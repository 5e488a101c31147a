import secrets
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count

import pytest

from tests.services.monitor.rig import Rig


@pytest.fixture
def new_rig(redis_server):
    """Makes monitors that each have a view of their own."""
    base, numbers = f"test-{secrets.token_hex(6)}", count()
    with ExitStack() as rigs:

        def make(*args, **settings):
            connection = replace(redis_server, namespace=f"{base}-{next(numbers)}")
            rig = rigs.enter_context(closing(Rig(connection, *args, **settings)))
            rigs.callback(rig.empty_redis)
            return rig

        yield make


@pytest.fixture
def rig(new_rig):
    return new_rig()
