"""One period's balances, from the ledgers and the homes' sums. It is a pure function.

    unaccounted = the head end's energy - the stated losses - the homes' energy

The windows know on which asset each reading was made, but hold its noise. The bills may be exact,
but know only each meter's last asset. So the homes' energy starts from the windows, and each bill
then replaces that home's readings. A home that moved thus counts where it was at each time.
"""

import numpy as np

from hushmeter.estimate.peak import BAND_SDS
from services.billing.amounts import JOULES_PER_KWH
from services.monitor.network import ROOT, Network
from services.view.layout import BALANCE, Rows
from services.view.results import Floats

# There is no balance unless the head end measured this share of the time.
_LEAST_MEASURED = 0.5
# Homes' mean loads differ by about as much as their mean (s.d.), and by at least this.
_LEAST_SPREAD_W = 500
# Readings may go missing together, at a time when all homes use this share more or less (s.d.).
_COMMON_SHARE = 0.5


def reckon(
    ledgers: Rows, homes: Rows, network: Network, stop_step: int, interval_s: int, sure_sds: float
) -> Rows:
    """A `BALANCE` for each asset, up to `stop_step`. An alert needs `sure_sds` of evidence."""
    steps = np.where(ledgers["first_step"] > 0, stop_step - ledgers["first_step"], 0).clip(min=0)
    # Steps that the head end missed are taken to be like the rest.
    filled = steps / ledgers["measured"].clip(min=1)
    head_end_w, supplied_w = ledgers["head_end_w"] * filled, ledgers["reference_w"] * filled
    range_w = np.where(ledgers["measured"] > 0, ledgers["highest_w"], 0.0) - np.where(
        ledgers["measured"] > 0, ledgers["lowest_w"], 0.0
    )
    used_w, used_sd_w, in_flight_w = _homes_energy(ledgers, homes, network, steps)

    # These errors have limits, and no known distribution within them.
    limits_w = np.stack(
        [
            ledgers["sensor_w"] * filled,
            np.abs(head_end_w - supplied_w) * network.facts["loss_error"],
            np.abs(steps - ledgers["measured"]) * range_w / 2,
            in_flight_w,
        ]
    )
    rows, kwh = np.zeros(len(ledgers), BALANCE), interval_s / JOULES_PER_KWH
    rows["first_step"] = ledgers["first_step"]
    rows["steps"] = steps
    rows["measured"] = ledgers["measured"]
    rows["homes"] = homes["homes"]
    rows["settled"] = homes["settled"]
    rows["homes_kwh"] = used_w * kwh
    is_known = np.where((steps > 0) & (ledgers["measured"] >= _LEAST_MEASURED * steps), kwh, np.nan)
    rows["head_end_kwh"] = head_end_w * is_known
    rows["losses_kwh"] = (head_end_w - supplied_w) * is_known
    rows["unaccounted_kwh"] = (supplied_w - used_w) * is_known
    rows["margin_kwh"] = np.hypot(np.hypot.reduce(limits_w), BAND_SDS * used_sd_w) * is_known
    rows["sure_margin_kwh"] = (limits_w.sum(axis=0) + sure_sds * used_sd_w) * is_known
    return rows


def _homes_energy(
    ledgers: Rows, homes: Rows, network: Network, steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """The homes' energy, its standard deviation, and how much of it may be on its way."""
    mean_w = np.where(
        homes["billed_readings"] > 0,
        homes["billed_watts"] / homes["billed_readings"].clip(min=1),
        ledgers["watts"] / ledgers["readings"].clip(min=1),
    )
    stated_w = 1000 * network.facts["home_spread_kw"]
    spread_w = np.where(stated_w > 0, stated_w, np.maximum(np.abs(mean_w), _LEAST_SPREAD_W))

    # Readings in the windows that these homes' bills lack, or the reverse. Moves cancel over the
    # fleet, so what differs there has reached one side only. The fleet's own ledger may have taken
    # in late readings before its feeders' have, so theirs are added up too.
    moved = ledgers["readings"] - homes["readings"]
    of_feeders = moved[~network.is_parent].sum()
    in_flight = np.minimum(np.abs(moved), max(abs(moved[ROOT]), abs(of_feeders)))

    # A stated count can show homes that no meter has reported for. Those without power use nothing.
    stated = ledgers["counted_meters"] * steps / ledgers["counted"].clip(min=1)
    due = homes["billed_readings"] + homes["missing"]
    absent = (stated - due - moved).clip(min=0)
    # They are absent from a parent too, even if it has no count of its own.
    below = np.zeros(len(absent))
    for assets in network.deepest_first(np.arange(ROOT + 1, len(absent))):
        np.add.at(below, network.parents[assets], np.maximum(absent, below)[assets])
    absent = np.maximum(absent, below)
    guessed = (homes["missing"] + absent - ledgers["unpowered_meters"]).clip(min=0)

    used_w = ledgers["watts"] + homes["billed_watts"] - homes["watts"] + guessed * mean_w
    # The noise of a home that moved is taken out at its last asset, wherever it was added.
    variance_w2 = homes["noise_w2"] + 2 * np.abs(
        ledgers["scale_squares_w2"] - homes["scale_squares_w2"]
    )
    variance_w2 += spread_w**2 * (homes["missing_squares"] + absent * np.minimum(absent, steps))
    # So is the energy of its readings that never came.
    misplaced = np.abs(moved) * (1 - homes["readings"] / due.clip(min=1)).clip(min=0)
    variance_w2 += ((_COMMON_SHARE * guessed + misplaced) * mean_w) ** 2
    return used_w, np.sqrt(variance_w2), in_flight * spread_w
