"""Takes the episodes that have changed through the causes and into the registry."""

from collections.abc import Mapping, Sequence

from services.monitor.alerts.causes import Event, find_events
from services.monitor.alerts.registry import AlertRegistry, EventTime
from services.monitor.alerts.wording import Wording
from services.monitor.history.episode_log import EpisodeLog
from services.monitor.network import Network


class Announcer:
    """The link from `episodes` to `registry`. It words only the events that have changed."""

    def __init__(
        self, network: Network, episodes: EpisodeLog, wording: Wording, registry: AlertRegistry
    ) -> None:
        self._network, self._episodes = network, episodes
        self._wording, self._registry = wording, registry
        # The events of the troubled assets, as the registry last took them in full.
        self._told: dict[int, list[Event]] = {}
        # Assets with an alert that may not fire again yet, and when that was last tried.
        self._waiting: set[int] = set()
        self._tried: EventTime | None = None

    def tell_all(self) -> None:
        """Have every asset's alerts checked, as after a start or a change to the network."""
        with_alerts = map(self._network.number, self._registry.feeders)
        self._episodes.changed |= {asset for asset in with_alerts if asset is not None}
        self._episodes.changed |= set(self._episodes.by_asset)
        self._told.clear()

    def tell(self, time: EventTime, now_step: int) -> None:
        """Bring the registry up to date."""
        log = self._episodes
        changed, log.changed = log.changed, set()
        if time != self._tried:
            changed |= self._waiting
        # Only trouble bears on other assets, or on itself as time passes.
        if not changed.isdisjoint(log.troubled | self._told.keys()) or time != self._tried:
            changed |= log.troubled
        self._tried = time
        episodes = {asset: log.by_asset.get(asset, []) for asset in sorted(changed)}
        self._update(find_events(episodes, self._network, now_step), time)

    def _update(self, events: Mapping[int, Sequence[Event]], time: EventTime) -> None:
        for asset, some in events.items():
            if self._told.get(asset) == some:
                continue
            wanted, minor = (
                [self._wording.alert(asset, event) for event in some if event.is_minor == is_minor]
                for is_minor in (False, True)
            )
            self._told.pop(asset, None)
            self._waiting.discard(asset)
            if not self._registry.update(self._network.names[asset], wanted, minor, time):
                self._waiting.add(asset)
            elif asset in self._episodes.troubled:
                self._told[asset] = list(some)
