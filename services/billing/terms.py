"""Adding terms to a running deployment's tariff, without repricing what is already summed."""

import logging
import time

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from hushmeter.deployment import Deployment, check_tariff_size
from hushmeter.errors import InputError
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.tariff_log import deliver_terms, log_terms, read_terms
from hushmeter.limits import MAX_TIME_S
from hushmeter.sorting import starts_run
from hushmeter.tariff.calendar import RateCalendar
from hushmeter.tariff.history import TariffHistory, TariffTerms
from hushmeter.tariff.model import NO_PRICE, WEEKLY, IntervalPrices, Tariff
from hushmeter.units import format_time
from hushmeter.wire.messages import Int64s
from hushmeter.wire.settlement import MAX_SETTLED_BANDS
from services.billing.feed_front import first_unread_s
from services.billing.repricing import warn_of_split_intervals

log = logging.getLogger(__name__)

# A period's calendar goes out on each energy page, in what the sums leave of a record.
_MAX_RATES = MAX_SETTLED_BANDS
_MAX_CHANGES = 30_000


def add_terms(
    connection: Connection, deployment: Deployment, tariff: Tariff, from_s: int | None = None
) -> TariffTerms | None:
    """Put `tariff` in force from `from_s`, and return the terms, or None if it is so already.

    With no `from_s`, it must be the tariff in force with a longer schedule or price file.
    """
    history = finish_deliveries(connection, deployment)
    unread_s = first_unread_s(connection, deployment)
    terms = plan_terms(history, deployment, tariff, from_s, unread_s, time.time_ns() // 10**6)
    if terms is None:
        return None
    log_terms(connection, terms)
    deliver_terms(connection, deployment, terms)
    if first_unread_s(connection, deployment) > terms.from_s:
        log.warning(
            "readings reached %s while the terms were being sent; any that came first keep their "
            "old price, and their bills are flagged late_terms",
            format_time(terms.from_s),
        )
    return terms


def finish_deliveries(connection: Connection, deployment: Deployment) -> TariffHistory:
    """Deliver the terms of any earlier command that did not finish, and return them all."""
    added, undelivered = read_terms(connection)
    for terms in undelivered:
        log.warning(
            "sending again the terms from %s, which were cut off", format_time(terms.from_s)
        )
        deliver_terms(connection, deployment, terms)
    return TariffHistory(deployment.tariff, added)


def plan_terms(
    history: TariffHistory,
    deployment: Deployment,
    tariff: Tariff,
    from_s: int | None,
    unread_s: int,
    now_ms: int,
) -> TariffTerms | None:
    """What `add_terms` sends, where the intervals before `unread_s` are already summed."""
    extends = from_s is None and unread_s > 0
    for _, other in history.spans()[:1]:
        if (other.currency, other.currency_decimals) != (tariff.currency, tariff.currency_decimals):
            raise InputError(
                f"the deployment bills in {other.currency or 'no named currency'} with "
                f"{other.currency_decimals} decimals, which cannot change"
            )
    if extends:
        from_s = _first_new_s(history, deployment, tariff, unread_s)
        if from_s is None:
            return None
        tariff = _with_dates_in_force(history, tariff, from_s)
    from_s = from_s or 0
    if from_s % deployment.interval_s or not 0 <= from_s < MAX_TIME_S:
        raise InputError("terms must begin at the start of an interval, before the year 2100")
    if from_s < unread_s:
        _check_unchanged(history, deployment, tariff, range(from_s, unread_s))
        from_s = unread_s
    in_force = [(s.start, t.since(from_s)) for s, t in history.spans(from_s)]
    if in_force == [(from_s, tariff.since(from_s))]:
        return None
    for seconds, _ in history.spans(from_s + 1)[1:] if not extends else ():
        log.warning(
            "these terms replace those that were to begin at %s", format_time(seconds.start)
        )
    serial = max([now_ms, *(terms.serial + 1 for terms in history.terms)])
    terms = TariffTerms(serial, from_s, tariff.since(from_s), extends)
    check_tariff_size(terms.tariff)
    if from_s:
        _check_period(history, deployment, terms)
    return terms


def _first_new_s(
    history: TariffHistory, deployment: Deployment, tariff: Tariff, unread_s: int
) -> int | None:
    """The first interval still to come for which the file's dates have something new."""
    added, newest = history.terms, history.at(MAX_TIME_S)
    if newest is None or newest.undated() != tariff.undated():
        raise InputError(
            "this is not the tariff in force with more dates, so say when it begins with --from; "
            f"the earliest is {format_time(unread_s)}"
        )
    # What the file says of the time before it came into force is of no account.
    since_s = next((terms.from_s for terms in reversed(added) if not terms.extends), 0)
    if since_s > unread_s:
        log.warning("only dates from %s on are added, when its terms begin", format_time(since_s))
    since_s = max(since_s, unread_s - deployment.horizon_s)
    start_s = max(since_s, unread_s)
    tariffs = [tariff, *(other for _, other in history.spans(since_s))]
    edges_s = [np.array([start_s]), *(other.dated_changes_s() for other in tariffs)]
    times_s = (
        np.unique(-(-np.concatenate(edges_s) // deployment.interval_s)) * deployment.interval_s
    )
    times_s = times_s[(times_s >= since_s) & tariff.is_dated(times_s)]
    times_s = times_s[_differs(history, tariff, times_s, deployment.timezone)]
    summed_s = times_s[times_s < unread_s]
    for seconds, other in history.spans(since_s, unread_s):
        own_s = summed_s[(summed_s >= seconds.start) & (summed_s < seconds.stop)]
        if len(rewritten_s := own_s[other.is_dated(own_s)]):
            raise _already_summed(int(rewritten_s[0]), unread_s)
    if len(missed_s := summed_s[summed_s >= (added[-1].from_s if added else 0)]):
        log.warning(
            "the file's entries from %s up to %s came too late: those readings are summed already, "
            "at the default price or with none",
            *(format_time(int(missed_s[0])), format_time(unread_s)),
        )
    return next((int(time_s) for time_s in times_s[times_s >= start_s]), None)


def _with_dates_in_force(history: TariffHistory, tariff: Tariff, from_s: int) -> Tariff:
    """`tariff`, with the dates from `from_s` on that were added earlier and that it lacks.

    Terms replace everything after their start, so a day that is added late or corrected would
    otherwise remove the days after it.
    """
    spans = history.spans(from_s)
    edges_s = [tariff.dated_changes_s()]
    edges_s += [np.append(other.dated_changes_s(), seconds.start) for seconds, other in spans]
    times_s = np.unique(np.concatenate(edges_s).clip(min=from_s))
    own_bands, own_units = tariff.dated_bands_at(times_s), tariff.price_units_at(times_s)
    bands, units = own_bands.copy(), own_units.copy()
    for seconds, other in spans:
        rows = (times_s >= seconds.start) & (times_s < seconds.stop)
        np.copyto(bands, other.dated_bands_at(times_s), where=rows & (bands == WEEKLY))
        np.copyto(units, other.price_units_at(times_s), where=rows & (units == NO_PRICE))
    if (bands != own_bands).any():
        changes = starts_run(bands)
        starts_s, bands = times_s[changes].tolist(), bands[changes]
        tariff = replace(tariff, dated_starts_s=tuple(starts_s), dated_bands=tuple(bands.tolist()))
    if (units != own_units).any():
        changes_s = times_s[starts_run(units)]
        step_s = int(np.gcd.reduce(changes_s - from_s))
        each = units[times_s.searchsorted(np.arange(from_s, changes_s[-1], step_s), "right") - 1]
        prices = tuple(None if price == NO_PRICE else price for price in each.tolist())
        tariff = replace(tariff, interval_prices=IntervalPrices(from_s, step_s, prices))
    return tariff


def _check_unchanged(
    history: TariffHistory, deployment: Deployment, tariff: Tariff, summed: range
) -> None:
    """Refuse `tariff` unless it is what the `summed` seconds were priced by."""
    in_force = history.spans(summed.start, summed.stop)
    if sum(len(seconds) for seconds, _ in in_force) < len(summed):
        raise _already_summed(summed.start, summed.stop)
    for seconds, other in in_force:
        if other.undated() != tariff.undated():
            raise _already_summed(seconds.start, summed.stop)
        edges_s = np.concatenate(
            [[seconds.start], other.dated_changes_s(), tariff.dated_changes_s()]
        )
        times_s = np.unique(edges_s[(edges_s >= seconds.start) & (edges_s < seconds.stop)])
        if len(changed_s := times_s[_differs(history, tariff, times_s, deployment.timezone)]):
            raise _already_summed(int(changed_s[0]), summed.stop)


def _differs(
    history: TariffHistory, tariff: Tariff, times_s: Int64s, zone: str
) -> NDArray[np.bool_]:
    old = history.rates_at(times_s, zone)
    new = TariffHistory(tariff).rates_at(times_s, zone, old.rates)
    differs: NDArray[np.bool_] = (old.index != new.index) | (old.price_units != new.price_units)
    return differs


def _already_summed(time_s: int, unread_s: int) -> InputError:
    return InputError(
        f"this would change the price of {format_time(time_s)}, which is already summed; "
        f"the earliest that new terms can begin is --from {format_time(unread_s)}"
    )


def _check_period(history: TariffHistory, deployment: Deployment, terms: TariffTerms) -> None:
    """Refuse terms that would give their first period more rates than a shard should keep."""
    period = deployment.period_of(terms.from_s)
    before = RateCalendar.of(history, deployment, period)
    after = TariffHistory(deployment.tariff, [*history.terms, terms])
    calendar = RateCalendar.of(after, deployment, period, before.rates)
    if len(calendar.rates) > _MAX_RATES or len(calendar.change_steps) > _MAX_CHANGES:
        raise InputError(
            f"{period} would have more than {_MAX_RATES} prices of bands, or {_MAX_CHANGES:,} "
            "changes between them; for prices that change so often, use a price_file"
        )
    if calendar.tiers != terms.tariff.tiers:
        log.warning("%s keeps the tiers that it began with; the new ones apply after it", period)
    warn_of_split_intervals(terms.tariff, deployment, period)
