"""How the view lies in Redis: its keys and binary rows. The monitor writes it; `View` reads it.

Any change here, or to the monitor's saved state, needs a new `VERSION`. The monitor then builds
the new view from Kafka.
"""

import re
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

VERSION = 4
CHUNK_STEPS = 256
_LOGIN_REFUSED = (
    "it refused the login; check the user name, and the password in HUSHMETER_REDIS_PASSWORD "
    "or --redis-password-file"
)

# How servers before 6.2 answer SET with GET, an open range of a stream, and the greeting.
_UNKNOWN_TO_OLD_SERVERS = re.compile(r"^syntax error|^Invalid stream ID|unknown command .HELLO")

Rows = NDArray[np.void]

# A window's sums. Revision 0 means that there is none yet.
WINDOW = np.dtype(
    [
        ("position", "u1"),
        ("revision", "<i4"),
        ("meters", "<i4"),
        ("watts", "<i8"),
        ("scale_squares_w2", "<i8"),
        ("max_scale_w", "<i4"),
        ("digest", "<i8"),
        # The meters in its first revision.
        ("closing_meters", "<i4"),
    ]
)
_MAXIMA = [
    ("k", "<i4"),
    ("max_error_w", "<i8"),
    ("max_abs_error_w", "<i8"),
    ("bound_lower_w", "<f4"),
    ("bound_upper_w", "<f4"),
]

# One step of one feeder. Powers are whole watts, also where they are held as floats.
ROW = np.dtype(
    [
        *WINDOW.descr,
        # The reference, as it was sent; or the fleet's, `summed` from those of its feeders.
        ("has_reference", "?"),
        ("summed", "?"),
        ("sent_watts", "<i8"),
        ("sent_meters", "<i4"),
        ("sent_digest", "<i8"),
        # The reference less the feeder's losses, and the most that it may be off.
        ("reference_w", "<i8"),
        ("sensor_w", "<f4"),
        # Meters that left the feeder at this step.
        ("retired", "<i4"),
        # What the monitor made of all that.
        ("evaluated", "?"),
        ("observed", "?"),
        ("covered_meters", "<i4"),
        *_MAXIMA,
        *((f"period_{name}", kind) for name, kind in _MAXIMA),
        ("noise_band_w", "<f4"),
        ("threshold_w", "<f4"),
        ("estimate_band_w", "<f4"),
        ("total_meters", "<i4"),
        ("total_w", "<i8"),
        ("total_band_w", "<f4"),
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
        ("firing", "<u2"),
        # The rest is the monitor's own. The step that evaluation must reach, which is mostly the
        # newest window's, stray or not; and the newest step that has changed the feeder's state.
        ("last_step", "<i8"),
        ("evaluated_step", "<i8"),
        # The head end's newest reading, if the feeder has a rating.
        ("head_end_step", "<i8"),
        # The first step whose results or alerts are out of date; the first that retention has left.
        ("redo_step", "<i8"),
        ("floor_step", "<i8"),
        # The last step at which any meters retire, and how many do so then.
        ("retiring_step", "<i8"),
        ("retiring_meters", "<i8"),
    ]
)

METER_DIGEST = np.dtype("<u4")


class Keys:
    """The names of one deployment's keys."""

    def __init__(self, namespace: str, version: int = VERSION) -> None:
        self.prefix = prefix = f"{namespace}:v{version}:"
        self.lease = f"{namespace}:monitor"
        # The monitor's own: the number of the last write, where to resume, and unsent messages.
        self.commit = prefix + "commit"
        self.resume = prefix + "resume"
        self.outbox = prefix + "outbox"
        # Also its own: a hash from a chunk's number to the sums of its feeders' references.
        self.reference_sums = prefix + "reference-sums"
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
        # Hashes from "partition:page:period" to the page's version, and to its retirements if any.
        self.page_versions = prefix + "page-versions"
        self.page_retirements = prefix + "page-retirements"
        self.periods = prefix + "periods"

    def chunk(self, feeder: str, chunk: int) -> str:
        """A feeder's rows for the steps from `chunk * CHUNK_STEPS`."""
        return f"{self.prefix}windows:{chunk}:{feeder}"

    def revisions(self, feeder: str, chunk: int) -> str:
        """`WINDOW` rows that revise that chunk, and have yet to be evaluated."""
        return f"{self.prefix}revisions:{chunk}:{feeder}"

    def checkpoint(self, feeder: str, chunk: int) -> str:
        """The monitor's state for a feeder before that chunk."""
        return f"{self.prefix}state:{chunk}:{feeder}"

    def alert_index(self, feeder: str | None, state: str | None) -> str:
        """Ids of alerts, in a sorted set by time. No state means firing or resolved."""
        return f"{self.prefix}alert-index:{state or ''}:{feeder or ''}"

    def pages(self, period: str) -> str:
        """A hash from "partition:page" to a period's `EnergyPage`."""
        return f"{self.prefix}pages:{period}"

    def page_meters(self, period: str, partition: int) -> str:
        """A hash from a page's number to the `METER_DIGEST` of each of its meters."""
        return f"{self.prefix}meters:{period}:{partition}"


def encode_chunk(rows: Rows) -> bytes:
    """A chunk's rows, compressed. Plain rows may be appended; each replaces that position's."""
    body = compress(rows)
    return len(body).to_bytes(4, "little") + body


# The start of a chunk that has only appended rows.
EMPTY_CHUNK = bytes(4)


def decode_chunk(data: bytes, revisions: bytes | None) -> tuple[Rows, int]:
    """A chunk's `CHUNK_STEPS` rows with its `revisions` applied, and how many rows were plain."""
    end = 4 + int.from_bytes(data[:4], "little")
    rows = decompress(data[4:end], ROW, CHUNK_STEPS) if end > 4 else np.zeros(CHUNK_STEPS, ROW)
    newest_first = np.frombuffer(data, ROW, offset=end)[::-1]
    if len(newest_first):
        positions, newest = np.unique(newest_first["position"], return_index=True)
        opaque(rows)[positions] = opaque(newest_first)[newest]
    revised = np.frombuffer(revisions or b"", WINDOW)
    if len(revised):
        _revise(rows, revised)
    return rows, len(newest_first) + len(revised)


def _revise(rows: Rows, revised: Rows) -> None:
    closing = np.where(rows["revision"] > 0, rows["closing_meters"], np.iinfo(np.int32).max)
    np.minimum.at(closing, revised["position"], revised["closing_meters"])
    highest = rows["revision"].copy()
    np.maximum.at(highest, revised["position"], revised["revision"])
    news = revised[revised["revision"] == highest[revised["position"]]]
    for name in WINDOW.names or ():
        rows[name][news["position"]] = news[name]
    rows["closing_meters"] = closing * (highest > 0)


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
        cause = _LOGIN_REFUSED if isinstance(error, redis.AuthenticationError) else str(error)
        if isinstance(error, redis.ResponseError) and _UNKNOWN_TO_OLD_SERVERS.search(cause):
            cause = f"hushmeter needs Redis 6.2 or later, and this one answered {cause.strip()!r}"
        raise ServerError(f"cannot use Redis at {connection.redis}: {cause}") from error
