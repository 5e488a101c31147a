"""CPU time for a million meters' bills with three bands, list and balance. No servers."""

import os
import resource
import time
from decimal import Decimal
from pathlib import Path

import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.tariff.model import Tariff
from hushmeter.wire.energy_page import EnergyPage
from producers.simulation.fleet import numbered_ids
from services.billing.bills import compute_bills
from services.billing.output import write_bills
from services.meters import list_meters, write_meters
from services.monitor.balance.homes import HOMES, add_homes, add_up_the_tree
from services.monitor.feeder_file import Feeders
from services.monitor.network import Network

METERS, PAGES, READINGS = 1_000_000, 200, 496


def main() -> None:
    random = np.random.default_rng(0)
    prices = tuple(map(Decimal, ("0.672", "0.1176", "0.0399")))
    tariff = Tariff(bands=("high", "normal", "low"), prices_per_kwh=prices)
    pages = []
    for page, numbers in enumerate(np.split(random.permutation(METERS), PAGES)):
        readings = np.full((3, len(numbers)), READINGS)
        sums = readings, readings * random.integers(100, 900, readings.shape), readings * 1443**2
        ids, feeders = numbered_ids("home-", numbers, 7), numbered_ids("f", numbers // 300, 4)
        pages.append(EnergyPage(0, page, "2024-05", 1, True, ids, *sums, feeders=feeders))
    deployment = Deployment(interval_s=1800, tariff=tariff)
    stop = deployment.period_steps("2024-05").stop
    network = Network(Feeders(), [FLEET, *(f"f{number:04}" for number in range(3334))])

    def balance() -> None:
        homes = np.zeros(len(network), HOMES)
        for page in pages:
            add_homes(homes, page, network, deployment, stop)
        add_up_the_tree(homes, network)

    with Path(os.devnull).open("w") as out:
        jobs = {
            "bills": lambda: write_bills(compute_bills(pages, deployment, None), out),
            "meters": lambda: write_meters(list_meters(pages, deployment, stop * 1800), out, "csv"),
            "the balance": balance,
        }
        for name, job in jobs.items():
            started_s = time.process_time()
            job()
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"{name}: {time.process_time() - started_s:.1f} s, {peak_mb:.0f} MB so far")


if __name__ == "__main__":
    main()
