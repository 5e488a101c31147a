"""The homes' side of the balance: what an energy page's meters used, by asset."""

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import decode_ids, distinct_ids
from hushmeter.wire.energy_page import READINGS, SCALE_W, SUMS, EnergyPage
from services.billing.merging import merge_periods
from services.billing.settled import SettledMeters
from services.monitor.network import ROOT, Network
from services.view.layout import Rows

# Sums over an asset's homes. Powers are summed over the steps, so they stand for energy.
HOMES = np.dtype(
    [
        (name, "<f8")
        for name in (
            *("homes", "settled"),
            # What the homes are billed for, and the variance of the noise in that.
            *("billed_readings", "billed_watts", "noise_w2"),
            # The steps in service that this leaves out, and the sum of each home's count squared.
            *("missing", "missing_squares"),
            # Their readings that the windows took too.
            *("readings", "watts", "scale_squares_w2"),
        )
    ]
)


def add_homes(
    homes: Rows, page: EnergyPage, network: Network, deployment: Deployment, due_stop: int
) -> None:
    """Add a page's meters to `homes`, each under the asset that it ended the period on.

    Readings are due before the step `due_stop`.
    """
    (sums,) = merge_periods([page], None, deployment, None, page.period)
    if page.feeders is None or not len(sums.page.meters):
        return
    order = np.argsort(page.meters)
    order = order[page.meters.searchsorted(sums.page.meters, sorter=order)]
    names, which = distinct_ids(page.feeders[order])
    numbers = (network.number(name) or ROOT for name in decode_ids(names))
    assets = np.fromiter(numbers, np.int64, len(names))[which]

    settled = SettledMeters(sums)
    details, is_settled = settled.details, settled.is_used
    # Readings that are too noisy for windows would blind the balance too, so they count as missing.
    totals = np.sum([page.readings, page.watts, page.scale_squares_w2], axis=1)
    readings, watts, squares = (totals - (0 if page.unwindowed is None else page.unwindowed))[
        :, order
    ]
    billed = np.where(is_settled, details[READINGS], readings)
    missing = sums.steps_missing(due_stop, billed).astype(float)
    # Import and export each get noise, in each of a settlement's sums.
    settled_squares = 2.0 * details[SUMS] * details[SCALE_W] ** 2
    terms = {
        "homes": np.ones(len(assets)),
        "settled": is_settled,
        "billed_readings": billed,
        "billed_watts": np.where(is_settled, settled.import_watts - settled.export_watts, watts),
        "noise_w2": 2.0 * np.where(is_settled, settled_squares, squares),
        "missing": missing,
        "missing_squares": missing**2,
        "readings": readings,
        "watts": watts,
        "scale_squares_w2": squares,
    }
    for name, values in terms.items():
        homes[name] += np.bincount(assets, values, len(homes))[: len(homes)]


def add_up_the_tree(homes: Rows, network: Network) -> None:
    """Give each parent its descendants' homes as well as its own."""
    for assets in network.deepest_first(np.arange(ROOT + 1, len(homes))):
        for name in HOMES.names or ():
            np.add.at(homes[name], network.parents[assets], homes[name][assets])
