"""How the view lies in Redis: its keys and binary rows. The monitor writes it; `View` reads it.

Any change here, or to the monitor's saved state, needs a new `VERSION`. The monitor then builds
the new view from Kafka.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import redis
from numpy.typing import NDArray
from redis.backoff import NoBackoff
from redis.retry import Retry

from hushmeter.errors import InputError, ServerError
from hushmeter.kafka.connection import Connection
from hushmeter.wire.packing import compress, decompress

VERSION = 1
CHUNK_STEPS = 256
METER_BUCKETS = 64
_LOGIN_REFUSED = (
    "it refused the login; check the user name, and the password in HUSHMETER_REDIS_PASSWORD "
    "or --redis-password-file"
)

Rows = NDArray[np.void]

# One step of one feeder. Powers are whole watts, also where they are held as floats.
ROW = np.dtype(
    [
        ("position", "u1"),
        # The window. Revision 0 means that there is none yet.
        ("revision", "<i4"),
        ("meters", "<i4"),
        ("watts", "<i8"),
        ("scale_squares_w2", "<i8"),
        ("max_scale_w", "<i4"),
        ("digest", "<i8"),
        # The reference, as it was sent.
        ("has_reference", "?"),
        ("sent_watts", "<i8"),
        ("sent_meters", "<i4"),
        ("sent_digest", "<i8"),
        # What the monitor made of them.
        ("judged", "?"),
        ("observed", "?"),
        ("reference_w", "<i8"),
        ("k", "<i4"),
        ("max_error_w", "<i8"),
        ("max_abs_error_w", "<i8"),
        ("bound_lower_w", "<f4"),
        ("bound_upper_w", "<f4"),
        ("noise_band_w", "<f4"),
        ("threshold_w", "<f4"),
        ("estimate_w", "<i8"),
        ("estimate_band_w", "<f4"),
    ]
)

# One feeder, in the order of `Keys.names`.
FEEDER = np.dtype(
    [
        ("latest", ROW),
        ("step", "<i8"),
        ("first_step", "<i8"),
        ("windows", "<i8"),
        ("expected_meters", "<f8"),
        ("rating_w", "<f8"),
        ("drift_w", "<f8"),
        # A bit for each kind of alert that is firing, in the order of `SEVERITIES`.
        ("firing", "u1"),
        # The rest is the monitor's own: the newest window, stray or not; the first step whose
        # results or alerts are out of date; and the first step that retention has left.
        ("last_step", "<i8"),
        ("redo_step", "<i8"),
        ("floor_step", "<i8"),
    ]
)

METER_PLACE = np.dtype([("digest", "<u4"), ("page", "<u4")])


class Keys:
    """The names of one deployment's keys."""

    def __init__(self, namespace: str) -> None:
        self.prefix = prefix = f"{namespace}:v{VERSION}:"
        self.lease = f"{namespace}:monitor"
        # The monitor's own: the number of the last write, where to resume, and unsent messages.
        self.commit = prefix + "commit"
        self.resume = prefix + "resume"
        self.outbox = prefix + "outbox"
        self.deployment = prefix + "deployment"
        self.progress = prefix + "progress"
        self.status = prefix + "status"
        self.events = prefix + "events"
        # Feeder ids, each ended by a newline, and their `FEEDER` rows.
        self.names = prefix + "names"
        self.feeders = prefix + "feeders"
        # Hashes: feeder → its chunks' numbers; id → alert; kind → count; reason → count.
        self.chunks = prefix + "chunks"
        self.alerts = prefix + "alerts"
        self.firing = prefix + "firing"
        self.rejected = prefix + "rejected"
        # Hashes: "partition:page:period" → version; "partition:page" → meters indexed so far.
        self.page_versions = prefix + "page-versions"
        self.page_sizes = prefix + "page-sizes"
        self.periods = prefix + "periods"

    def chunk(self, feeder: str, chunk: int) -> str:
        """A feeder's rows for the steps from `chunk * CHUNK_STEPS`."""
        return f"{self.prefix}windows:{chunk}:{feeder}"

    def checkpoint(self, feeder: str, chunk: int) -> str:
        """The monitor's state for a feeder before that chunk."""
        return f"{self.prefix}state:{chunk}:{feeder}"

    def alert_index(self, feeder: str | None, state: str | None) -> str:
        """Ids of alerts, in a sorted set by time. No state means firing or resolved."""
        return f"{self.prefix}alert-index:{state or ''}:{feeder or ''}"

    def pages(self, period: str) -> str:
        """A hash from "partition:page" to a period's `EnergyPage`."""
        return f"{self.prefix}pages:{period}"

    def meter_bucket(self, partition: int, bucket: int) -> str:
        """`METER_PLACE` rows for the meters whose digest is `bucket` modulo `METER_BUCKETS`."""
        return f"{self.prefix}meters:{partition}:{bucket}"


def encode_chunk(rows: Rows) -> bytes:
    """A chunk's rows, compressed. Plain rows may be appended; each replaces that position's."""
    body = compress(rows)
    return len(body).to_bytes(4, "little") + body


# The start of a chunk that has only appended rows.
EMPTY_CHUNK = bytes(4)


def decode_chunk(data: bytes) -> tuple[Rows, int]:
    """A chunk's `CHUNK_STEPS` rows, and how many had been appended."""
    end = 4 + int.from_bytes(data[:4], "little")
    rows = decompress(data[4:end], ROW, CHUNK_STEPS) if end > 4 else np.zeros(CHUNK_STEPS, ROW)
    newest_first = np.frombuffer(data, ROW, offset=end)[::-1]
    if len(newest_first):
        positions, newest = np.unique(newest_first["position"], return_index=True)
        opaque(rows)[positions] = opaque(newest_first)[newest]
    return rows, len(newest_first)


def opaque(rows: Rows) -> Rows:
    """The same memory without its fields, which NumPy copies many times faster."""
    return rows.view(f"V{rows.dtype.itemsize}")


def redis_client(connection: Connection) -> Any:
    """A client that connects on first use and fails within seconds."""
    options: dict[str, Any] = {
        "socket_connect_timeout": 3,
        "socket_timeout": 10,
        "retry": Retry(NoBackoff(), 1),
    }
    options |= connection.redis_options()
    try:
        return redis.Redis.from_url(**options)
    except ValueError:
        raise InputError("the Redis address must look like redis://HOST:PORT") from None


@contextmanager
def redis_errors(connection: Connection) -> Iterator[None]:
    """Raise a `ServerError`, which names the server, for any failure of Redis within the block."""
    try:
        yield
    except redis.RedisError as error:
        cause = _LOGIN_REFUSED if isinstance(error, redis.AuthenticationError) else error
        raise ServerError(f"cannot use Redis at {connection.redis}: {cause}") from error
