"""The step at which true readings become what may leave the home, and reach the spool."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.meter import Meter
from hushmeter.privacy.mechanism import Privacy
from hushmeter.privacy.settlement import Settle
from hushmeter.tariff.model import Tariff
from hushmeter.units import format_duration, parse_time_s
from hushmeter.wire.messages import decode_json
from producers.live.averager import Guess, Mean
from producers.live.spool import Spool
from producers.live.uplink import Link

_log = logging.getLogger(__name__)

_START_AFRESH = "start the meter once without --settle, which erases its sums"


@dataclass(frozen=True)
class HomeSettings:
    """What a home chooses. The last three are needed only if the deployment cannot be read."""

    meter_id: str
    key_file: Path
    privacy: Privacy
    feeder: str | None = None
    settle: Settle | None = None
    tariff: Tariff | None = None
    interval_s: int | None = None
    timezone: str | None = None
    billing_day: int | None = None


class Home:
    """One home's meter and its spool. The `link` is asked for what the spool does not know."""

    def __init__(self, settings: HomeSettings, spool: Spool, link: Link | None = None) -> None:
        self.readings = 0
        self._spool, self._settle = spool, settings.settle
        self._forgotten_s = spool.forgotten_until_s()
        self._calendar = _calendar(settings, spool, link)
        self.interval_s = self._calendar.interval_s
        self._meter = Meter(
            settings.meter_id,
            key_file=settings.key_file,
            privacy=settings.privacy,
            interval_s=self.interval_s,
            feeder=settings.feeder,
            settle=(settings.settle.epsilon or "exact") if settings.settle else None,
            timezone=self._calendar.timezone,
            billing_day=self._calendar.billing_day,
            tariff=settings.tariff,
            settle_least=settings.settle.least_readings if settings.settle else None,
        )
        if self._settle:
            self._restore_sums()
        # A settlement vouches for every reading in its span, which these sums no longer could.
        elif spool.drop_sums():
            _log.warning("without --settle, the sums for the next settlement have been erased")

    def store(
        self, means: Sequence[Mean], checkpoint: bytes | None = None, guesses: Sequence[Guess] = ()
    ) -> None:
        """Spool the noisy readings, the new sums and any settlement, all in one transaction.

        The input's `checkpoint` holds true values, so it is kept only where the sums are.
        """
        means = [mean for mean in means if mean[0] >= self._forgotten_s]
        if not means and not (guesses and self._settle):
            return
        with self._spool.transaction():
            if self._settle:
                self._restore_sums()
                for guess in guesses:
                    self._meter._own_sums().note_guess(*guess)
            if not means:
                self._spool.set_sums(self.interval_s, self._meter.save_sums())
                return
            first_s, last_s = min(means)[0], max(means)[0]
            for time_s, watts in means:
                reading = json.dumps(self._meter.privatise(time_s, watts)).encode()
                self._spool.add_reading(self.interval_s, time_s, reading)
            self._spool.forget_before(self.interval_s, first_s)
            if self._settle:
                self._release(last_s + self.interval_s, partial=False)
                self._spool.set_checkpoint(self.interval_s, checkpoint)
                # Input that is given again, or to another destination, gets the same settlements.
                self._spool.queue_settlements(
                    self.interval_s, first_s + 1, last_s + self.interval_s
                )
        self.readings += len(means)

    def checkpoint(self) -> bytes | None:
        """The one that was last stored, if this home settles."""
        return self._spool.checkpoint(self.interval_s) if self._settle else None

    def settle_early(self) -> None:
        """Settle the unfinished period as far as it has come, as for a home that is leaving."""
        with self._spool.transaction():
            self._restore_sums()
            latest_s = self._spool.latest_s(self.interval_s)
            if not (latest_s and self._release(latest_s + self.interval_s, partial=True)):
                _log.warning("%s has no readings that are not settled already", self._spool.path)

    def check(self, deployment: Deployment) -> None:
        """Refuse to send to a deployment that would misread this meter's messages."""
        if deployment.interval_s != self.interval_s:
            raise InputError(
                f"the deployment's interval is {format_duration(deployment.interval_s)}, and this "
                f"meter's readings are of {format_duration(self.interval_s)}, so none is sent; "
                f"move {self._spool.path} away and start again"
            )
        self._spool.set_deployment(
            msgspec.json.encode(msgspec.structs.replace(deployment, tariff=None))
        )
        ours = (self._calendar.timezone, self._calendar.billing_day)
        if self._settle and (deployment.timezone, deployment.billing_day) != ours:
            raise InputError(
                f"the deployment bills from day {deployment.billing_day} in {deployment.timezone}, "
                f"and this meter settles from day {ours[1]} in {ours[0]}; {_START_AFRESH}"
            )

    def _restore_sums(self) -> None:
        """From the spool each time, since another process may have added to them."""
        if saved := self._spool.sums(self.interval_s):
            try:
                self._meter.restore_sums(saved)
            except InputError as error:
                raise InputError(f"{error}; to change them, {_START_AFRESH}") from None
        self._meter._own_sums().bar([*self._spool.settled_spans(), (0, self._forgotten_s)])

    def _release(self, until_s: int, partial: bool) -> bool:
        """Spool the settlements that are due, and say whether there were any."""
        settlements = self._meter.settlements(until_s, partial=partial)
        for settlement in settlements:
            _log.info("settling from %s to %s", settlement["start"], settlement["end"])
            period = self._calendar.period_of(parse_time_s(settlement["start"]))
            end_s = self._calendar.period_steps(period).stop * self.interval_s
            self._spool.add_settlement(self.interval_s, end_s, json.dumps(settlement).encode())
        self._spool.set_sums(self.interval_s, self._meter.save_sums())
        return bool(settlements)


def _calendar(settings: HomeSettings, spool: Spool, link: Link | None) -> Deployment:
    """The interval and the billing periods. A restart does not ask the utility again."""
    stored, known_s = spool.deployment(), spool.interval_s()
    deployment = decode_json(stored, Deployment) if stored else None
    source = f"the readings in {spool.path}" if known_s else "the deployment"
    if link and not deployment and (settings.settle or not known_s):
        deployment = link.deployment()
        if not (deployment or known_s or settings.interval_s):
            _log.warning("cannot read the deployment's interval, so taking 5m; set --interval")
        if not deployment and settings.settle and not (settings.timezone and settings.billing_day):
            _log.warning(
                "cannot read the deployment's billing periods, so settling from day %d in %s; "
                "unless that is right, stop now and set --billing-day and --timezone",
                *(settings.billing_day or 1, settings.timezone or "UTC"),
            )
    known_s = known_s or (deployment.interval_s if deployment else None)
    if known_s and settings.interval_s not in (None, known_s):
        raise InputError(
            f"--interval is {format_duration(settings.interval_s or 0)}, but that of {source} is "
            f"{format_duration(known_s)}"
        )
    return Deployment(
        interval_s=known_s or settings.interval_s or Deployment().interval_s,
        timezone=deployment.timezone if deployment else settings.timezone or "UTC",
        billing_day=deployment.billing_day if deployment else settings.billing_day or 1,
    )
