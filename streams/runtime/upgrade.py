"""Keeping a worker out of the group while workers of release 1 are in it.

Those pass over this release's partials, so their windows would lose readings.
"""

import logging
import time
from contextlib import suppress

from kafka.errors import KafkaError

from hushmeter.errors import ServerError
from hushmeter.kafka.clients import admin_client
from hushmeter.kafka.connection import Connection

_log = logging.getLogger(__name__)

WORKERS_GROUP = "workers"
# The client id tells which format a member of the group writes.
CLIENT_ID, RELEASE_1_CLIENT_ID = "hushmeter-worker-2", "hushmeter-worker"
_POLL_S = 0.5


def wait_for_release_1_to_leave(connection: Connection) -> None:
    """Return once the workers' group has no member of release 1, or Kafka will not say."""
    group, warned = connection.topic(WORKERS_GROUP), False
    with suppress(ServerError, KafkaError), admin_client(connection) as admin:
        while any(
            member["client_id"] == RELEASE_1_CLIENT_ID
            for member in admin.describe_groups([group])[group]["members"]
        ):
            if not warned:
                _log.warning("waiting for the workers of release 1 to stop")
            warned = True
            time.sleep(_POLL_S)
