"""How the view lies in Redis: its keys and binary rows. The monitor writes it; `View` reads it.

Any change here, or to the monitor's saved state, needs a new `VERSION`. The monitor then builds
the new view from Kafka.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np
import redis
from numpy.typing import NDArray
from redis.backoff import NoBackoff
from redis.retry import Retry

from hushmeter.errors import InputError, ServerError
from hushmeter.kafka.connection import Connection

VERSION = 6
CHUNK_STEPS = 256
# Meters that upload once a day have had their turn after this long.
UPLOADED_BY_S = 26 * 3600
_LOGIN_REFUSED = (
    "it refused the login; check the user name, and the password in HUSHMETER_REDIS_PASSWORD "
    "or --redis-password-file"
)

# How servers before 6.2 answer SET with GET, an open range of a stream, and the greeting.
_UNKNOWN_TO_OLD_SERVERS = re.compile(r"^syntax error|^Invalid stream ID|unknown command .HELLO")

Rows = NDArray[np.void]


class Sent(IntEnum):
    """The last word on a step's reference."""

    NOTHING = 0
    READING = 1
    TAKEN_BACK = 2


class Witness(IntEnum):
    """What a step's load is known from."""

    NOTHING = 0
    METERS = 1
    REFERENCE = 2


# A window's sums. Revision 0 means that there is none.
WINDOW = [
    ("revision", "<i4"),
    ("meters", "<i4"),
    ("watts", "<i8"),
    ("scale_squares_w2", "<i8"),
    ("max_scale_w", "<i4"),
    ("digest", "<i8"),
    # The meters in its first revision.
    ("closing_meters", "<i4"),
]
REFERENCE = [("sent", "u1"), ("sent_watts", "<i8"), ("sent_meters", "<i4"), ("sent_digest", "<i8")]

# All that the monitor has been told of one step of one asset. `position` is its place in its chunk.
INPUT = np.dtype(
    [
        ("position", "u1"),
        *WINDOW,
        *REFERENCE,
        # A head end's record for this step was rejected: a `Doubt` that says why.
        ("refused", "u1"),
        # Meters that left the asset at this step.
        ("has_retired", "?"),
        ("retired", "<i4"),
    ]
)

_MAXIMA = [
    ("k", "<i4"),
    ("max_error_w", "<i8"),
    ("max_abs_error_w", "<i8"),
    ("bound_lower_w", "<f4"),
    ("bound_upper_w", "<f4"),
]

# What the monitor made of one step of one asset. Powers are whole watts, even as floats.
RESULT = np.dtype(
    [
        ("position", "u1"),
        # Users see the step as a window. Other rows serve only the asset's parent.
        ("shown", "?"),
        # The window as it was evaluated. A parent's is `summed` from those of its children.
        *WINDOW,
        ("summed", "?"),
        ("retired", "<i4"),
        # An index into `OBSERVATIONS`.
        ("observation", "u1"),
        # A reference that is believed: less its losses, the most that it may be off, and its
        # meters, which are `counted` if somebody stated them.
        ("referenced", "?"),
        ("reference_w", "<i8"),
        ("sensor_w", "<f4"),
        ("covered_meters", "<i4"),
        ("counted", "?"),
        *_MAXIMA,
        *((f"period_{name}", kind) for name, kind in _MAXIMA),
        ("noise_band_w", "<f4"),
        ("threshold_w", "<f4"),
        ("estimate_band_w", "<f4"),
        # The homes that have power, their demand, and the homes that have none.
        ("total_meters", "<i4"),
        ("total_w", "<i8"),
        ("total_band_w", "<f4"),
        ("unpowered_meters", "<i4"),
        # The load that the rating applies to, with losses.
        ("witness", "u1"),
        ("load_w", "<i8"),
        ("load_band_w", "<f4"),
        # The load of this asset or those below it that have a head end and no meters; NaN if one
        # of those head ends has no reading.
        ("unmetered_w", "<f4"),
    ]
)

# What an asset's results come to so far. Step 0 means that there is none.
STANDING = np.dtype(
    [
        ("latest", RESULT),
        ("step", "<i8"),
        ("first_step", "<i8"),
        ("windows", "<i8"),
        ("expected_meters", "<f8"),
        ("drift_w", "<f8"),
        # The newest load, which a head end may give before its window has closed.
        ("load_step", "<i8"),
        ("load_w", "<i8"),
        ("witness", "u1"),
    ]
)
# An asset's energy balance over `steps` steps of one billing period, of which its head end
# `measured` some. If those are too few, all but the homes' energy is NaN.
BALANCE = np.dtype(
    [
        ("first_step", "<i8"),
        *((name, "<i4") for name in ("steps", "measured", "homes", "settled")),
        *((f"{name}_kwh", "<f8") for name in ("head_end", "losses", "homes", "unaccounted")),
        # Half the width of the 95% interval, and what it takes to raise an alert.
        *((f"{name}_kwh", "<f8") for name in ("margin", "sure_margin")),
    ]
)
# An asset as it is listed. With no rating, `rating_w` is infinite. The peak is the forecast's, and
# its time is 0 if there is none. The balance's period is empty if there is none.
SUMMARY = np.dtype(
    [
        ("standing", STANDING),
        ("rating_w", "<f8"),
        *((name, "<i8") for name in ("peak_w", "peak_time_s")),
        ("balance_period", "S7"),
        *((name, "<f8") for name in ("unaccounted_kwh", "margin_kwh")),
    ]
)

# An asset's load from `start_s` on, and half the width of its 95% band.
FORECAST_SPACING_S, FORECAST_POINTS = 900, 26 * 4 + 1
FORECAST = np.dtype(
    [
        ("start_s", "<i8"),
        ("loss_factor", "<f8"),
        *((name, "<f4", FORECAST_POINTS) for name in ("load_w", "band_w")),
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
        # Also its own: every asset's id, each ended by a newline; how far each one's inputs reach;
        # the feeder file in force; and hashes of retirements by source and of episodes by asset.
        self.names = prefix + "names"
        self.extents = prefix + "extents"
        self.feeder_file = prefix + "feeder-file"
        self.retirements = prefix + "retirements"
        self.episodes = prefix + "episodes"
        self.deployment = prefix + "deployment"
        self.progress = prefix + "progress"
        self.status = prefix + "status"
        self.events = prefix + "events"
        # The numbers of the chunks that any asset has.
        self.chunks = prefix + "chunks"
        # Every asset's `SUMMARY`, in the order of `names`.
        self.summaries = prefix + "summaries"
        # Hashes by asset: its `FORECAST`, its `Place`, and what is firing on it.
        self.forecasts = prefix + "forecasts"
        self.places = prefix + "places"
        self.firing_on = prefix + "firing-on"
        # Hashes: id → alert; "kind severity" → count; reason → count.
        self.alerts = prefix + "alerts"
        self.firing = prefix + "firing"
        self.rejected = prefix + "rejected"
        # A hash from "partition:page:period" to the page's version.
        self.page_versions = prefix + "page-versions"
        self.periods = prefix + "periods"

    def of_chunk(self, kind: str, chunk: int) -> str:
        """What precedes an asset's id in the key of its "inputs", "results" or closing "state"."""
        return f"{self.prefix}{kind}:{chunk}:"

    def ranking(self, order: str) -> str:
        """Assets, in a sorted set with the lowest score first."""
        return f"{self.prefix}ranking:{order}"

    def alert_index(self, feeder: str | None, state: str | None) -> str:
        """Ids of alerts, in a sorted set by time. No state means firing or resolved."""
        return f"{self.prefix}alert-index:{state or ''}:{feeder or ''}"

    def pages(self, period: str) -> str:
        """A hash from "partition:page" to a period's `EnergyPage`."""
        return f"{self.prefix}pages:{period}"

    def ledgers(self, period: str) -> str:
        """The monitor's own: every asset's totals for a period, in the order of `names`."""
        return f"{self.prefix}ledgers:{period}"

    def balances(self, period: str) -> str:
        """Every asset's `BALANCE` for a period, in the order of `names`."""
        return f"{self.prefix}balances:{period}"

    def page_meters(self, period: str, partition: int) -> str:
        """A hash from a page's number to the `METER_DIGEST` of each of its meters."""
        return f"{self.prefix}meters:{period}:{partition}"


def opaque(rows: Rows) -> Rows:
    """The same memory without its fields, which NumPy copies many times faster."""
    return rows.view(f"V{rows.dtype.itemsize}")


def copied(rows: Rows, index: NDArray[Any]) -> Rows:
    """`rows[index]`, but quickly."""
    chosen: Rows = opaque(rows)[index]
    return chosen.view(rows.dtype)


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
