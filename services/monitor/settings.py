"""What an operator may set: the false-alarm budget, facts about feeders, and where alerts go."""

import math
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import msgspec

from hushmeter.errors import InputError
from hushmeter.ids import FLEET
from hushmeter.units import DAY_S
from hushmeter.wire.alert import SEVERITY_ORDER, Alert, Severity

WEBHOOK, ALERTMANAGER = "webhook", "alertmanager"

_Share = Annotated[float, msgspec.Meta(ge=0, le=0.5)]
_HISTORY_S = 400 * DAY_S
_MOST_WINDOWS = 131_072


class FeederFacts(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What the utility knows about a feeder and its head-end meter."""

    rating_kw: Annotated[float, msgspec.Meta(gt=0)] = math.inf
    # The head end measures (1 + this) times what the homes use.
    loss_factor: _Share = 0.0
    # The most that the reference may be off, as a share of it.
    sensor_error: _Share = 0.0
    # The meters behind the head end, for references that do not say. 0 is not known.
    meters: Annotated[int, msgspec.Meta(ge=0, le=2**31 - 1)] = 0
    # The standard deviation of the homes' demands at one time. 0 is guessed from their mean.
    home_spread_kw: Annotated[float, msgspec.Meta(ge=0, le=10_000)] = 0.0


class Feeders(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The feeder file."""

    defaults: FeederFacts = FeederFacts()
    feeders: dict[str, FeederFacts] = {}

    def facts(self, feeder: str) -> FeederFacts:
        """One feeder's facts. A default rating or count of meters is not the whole fleet's."""
        if feeder == FLEET and feeder not in self.feeders:
            return _for_fleet(self.defaults)
        return self.feeders.get(feeder, self.defaults)


@dataclass(frozen=True)
class MonitorSettings:
    """All of the monitor's settings."""

    false_alarm_budget: float = 0.01
    overload_confidence: float = 0.99
    feeders: Feeders = field(default_factory=Feeders)
    # None follows the feed's pace.
    stall_after_s: float | None = None
    history_s: int | None = None
    webhook_url: str | None = field(default=None, repr=False)
    alertmanager_url: str | None = field(default=None, repr=False)
    # Milder alerts go to neither of those.
    min_severity: Severity = "info"

    @property
    def receivers(self) -> list[str]:
        """Which of `WEBHOOK` and `ALERTMANAGER` are set."""
        urls = {WEBHOOK: self.webhook_url, ALERTMANAGER: self.alertmanager_url}
        return [name for name, url in urls.items() if url]

    def is_sent(self, alert: Alert) -> bool:
        """Whether the receivers get this message."""
        # Nobody is told of the end of what they never heard begin.
        heard = alert.revision > 1 or alert.state == "firing"
        return heard and alert.severity in SEVERITY_ORDER[SEVERITY_ORDER.index(self.min_severity) :]

    def history_steps(self, interval_s: int) -> int:
        """How many steps of each feeder the view keeps."""
        if self.history_s is None:
            return min(_HISTORY_S // interval_s, _MOST_WINDOWS)
        return -(-self.history_s // interval_s)


def load_feeders(path: Path, fallback: FeederFacts) -> Feeders:
    """Read a feeder file. What a feeder leaves out comes from `[defaults]`, then `fallback`."""
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not UTF-8 TOML: {error}") from None
    named = tables.get("feeders", {})
    if set(tables) - {"defaults", "feeders"} or not isinstance(named, dict):
        raise InputError(f"{path} may hold only the tables [defaults] and [feeders.NAME]")

    def facts(where: str, table: Any, base: FeederFacts) -> FeederFacts:
        try:
            msgspec.convert(table, FeederFacts)
        except msgspec.ValidationError as error:
            raise InputError(f"{path}, {where}: {error}") from None
        return msgspec.convert(msgspec.structs.asdict(base) | table, FeederFacts)

    defaults = facts("[defaults]", tables.get("defaults", {}), fallback)
    return Feeders(
        defaults,
        {
            name: facts(
                f"feeder {name!r}", table, _for_fleet(defaults) if name == FLEET else defaults
            )
            for name, table in named.items()
        },
    )


def check_url(url: str, what: str) -> str:
    """Return `url` if it can be posted to. The error never shows it, since it may be a secret."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not url.isascii() or not url.isprintable() or " " in url:
        raise InputError(f"{what} must look like https://HOST/PATH, in ASCII without spaces")
    return url


def _for_fleet(defaults: FeederFacts) -> FeederFacts:
    return msgspec.structs.replace(defaults, rating_kw=math.inf, meters=0)
