"""CPU time to work out a million bills with three bands and write them as CSV. No servers."""

import os
import resource
import time
from decimal import Decimal
from pathlib import Path

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.tariff.model import Tariff
from hushmeter.wire.energy_page import EnergyPage
from producers.simulation.fleet import numbered_ids
from services.billing.bills import compute_bills
from services.billing.output import write_bills

METERS, PAGES, READINGS = 1_000_000, 200, 496


def main() -> None:
    random = np.random.default_rng(0)
    prices = tuple(map(Decimal, ("0.672", "0.1176", "0.0399")))
    tariff = Tariff(bands=("high", "normal", "low"), prices_per_kwh=prices)
    pages = []
    for page, numbers in enumerate(np.split(random.permutation(METERS), PAGES)):
        readings = np.full((3, len(numbers)), READINGS)
        sums = readings, readings * random.integers(100, 900, readings.shape), readings * 1443**2
        ids = numbered_ids("home-", numbers, 7)
        pages.append(EnergyPage(0, page, "2024-05", 1, True, ids, *sums))
    started_s = time.process_time()
    bills = compute_bills(pages, Deployment(interval_s=1800, tariff=tariff), None)
    with Path(os.devnull).open("w") as out:
        write_bills(bills, out)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{len(bills):,} bills: {time.process_time() - started_s:.1f} s, {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
