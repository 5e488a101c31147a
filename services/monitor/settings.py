"""What an operator may set: the false-alarm budget, facts about assets, and where alerts go."""

from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from hushmeter.errors import InputError
from hushmeter.limits import MAX_FEEDERS
from hushmeter.units import DAY_S
from hushmeter.wire.alert import SEVERITY_ORDER, Alert, Severity
from services.monitor.feeder_file import FeederFacts

WEBHOOK, ALERTMANAGER = "webhook", "alertmanager"

_HISTORY_S = 400 * DAY_S
_MOST_WINDOWS = 131_072


@dataclass(frozen=True)
class MonitorSettings:
    """All of the monitor's settings."""

    false_alarm_budget: float = 0.01
    overload_confidence: float = 0.99
    feeder_file: Path | None = None
    # For what the feeder file leaves out.
    fallback: FeederFacts = field(default_factory=FeederFacts)
    # None follows the feed's pace.
    stall_after_s: float | None = None
    history_s: int | None = None
    max_feeders: int = MAX_FEEDERS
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
