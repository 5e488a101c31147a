"""A data folder that an earlier release wrote opens with today's code, and carries on exactly."""

import csv
import json
import os
import signal
import subprocess
import sys
from collections import Counter
from decimal import ROUND_HALF_UP, Decimal
from pathlib import Path

import numpy as np
import pytest

from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.connection import Connection
from tests.support.commands import hushmeter
from tests.support.lasting_stack import get, lasting_stack, role_process
from tests.support.topics import settings_of
from tests.support.waiting import wait_for

INTERVAL_S, PARTITIONS, METERS, STEPS, SCALE_W = 1800, 2, 40, 8 * 48, 100
# The feed starts on 2017-08-28, so its fifth day is the first of September.
FIRST_STEP, SEPTEMBER_ROW = 1_503_878_400 // INTERVAL_S, 4 * 48
# The old release counts the rows before the first of these, and leaves the next ones unread.
COUNTED_ROWS, UNREAD_ROWS = 5 * 48, 6 * 48
THEFT_ROWS, THEFT_W = slice(100, 160), 20_000
NIGHT_PRICE, DAY_PRICE = "0.09", "0.25"
TARIFF = f"""
currency = "GBP"
default_band = "day"
[prices_per_kwh]
day = {DAY_PRICE}
night = {NIGHT_PRICE}
[[weekly]]
band = "night"
start = "00:00"
end = "07:00"
"""
READING = [
    *[("meter", "S8"), ("feeder", "S5"), ("step", "i8"), ("watts", "i4"), ("scale_w", "i4")],
    ("as_json", "?"),
]
REFERENCE = [("feeder", "S5"), ("step", "i8"), ("watts", "i8"), ("meters", "i8")]


class UpgradeFeed:
    """Two feeders' readings, in three parts. North is robbed; south has gaps and late readings."""

    def __init__(self):
        random, shape = np.random.default_rng(1), (STEPS, METERS)
        self.true_w = random.integers(0, 3000, shape)
        self.grid = grid = np.zeros(shape, READING)
        grid["meter"] = [f"meter-{number}" for number in range(METERS)]
        grid["feeder"] = ["north", "south"] * (METERS // 2)
        grid["step"] = FIRST_STEP + np.arange(STEPS)[:, None]
        grid["watts"] = self.true_w + np.rint(random.laplace(0, SCALE_W, shape))
        grid["scale_w"], grid["as_json"] = SCALE_W, np.arange(METERS) < 6
        # The part in which each reading is sent. Those of part 3 never are.
        self.part_of_row = np.digitize(np.arange(STEPS), [COUNTED_ROWS, UNREAD_ROWS])
        self.part = np.repeat(self.part_of_row[:, None], METERS, axis=1)
        luck = np.where(grid["feeder"] == b"south", random.random(shape), 1)
        self.part[luck < 0.05], self.part[luck < 0.02] = 2, 3

    def save(self, part, path):
        """One part, followed by wrong values for readings of the first part, which must lose."""
        repeats = self.grid[self.part == 0][::7].copy()
        repeats["watts"] += 777
        references = []
        for feeder in (b"north", b"south"):
            totals_w = self.true_w[:, self.grid["feeder"][0] == feeder].sum(axis=1)
            totals_w[THEFT_ROWS] += THEFT_W * (feeder == b"north")
            for row in np.flatnonzero(self.part_of_row == part):
                references.append((feeder, FIRST_STEP + row, totals_w[row], METERS // 2))
        readings = np.concatenate([self.grid[self.part == part], repeats])
        np.savez(path, readings=readings, references=np.array(references, REFERENCE))

    def bills(self, last_part):
        """(readings, energy in Wh, cost) by (meter, period), once `last_part` is counted."""
        rows, bills = np.arange(STEPS), {}
        for period, in_period in (
            ("2017-08", rows < SEPTEMBER_ROW),
            ("2017-09", rows >= SEPTEMBER_ROW),
        ):
            for column, meter in enumerate(self.grid["meter"][0]):
                counted = in_period & (self.part[:, column] <= last_part)
                watts = self.grid["watts"][:, column] * counted
                night_w, day_w = int(watts[rows % 48 < 14].sum()), int(watts[rows % 48 >= 14].sum())
                cost = (night_w * Decimal(NIGHT_PRICE) + day_w * Decimal(DAY_PRICE)) / 2000
                bills[meter.decode(), period] = (
                    int(counted.sum()),
                    pytest.approx((night_w + day_w) / 2, abs=0.6),
                    cost.quantize(Decimal("0.01"), ROUND_HALF_UP),
                )
        return bills


def bills_at(url):
    """What `UpgradeFeed.bills` gives, from the API."""
    bills = {}
    for meter in (f"meter-{number}" for number in range(METERS)):
        for bill in (get(f"{url}/api/v1/meters/{meter}/bills") or {"items": []})["items"]:
            if bill["readings"]:
                amounts = bill["readings"], bill["energy_kwh"] * 1000, Decimal(bill["cost"])
                bills[meter, bill["period"]] = amounts
    return bills


def wait_for_bills(url, expected):
    readings = sum(bill[0] for bill in expected.values())
    wait_for(lambda: sum(bill[0] for bill in bills_at(url).values()) >= readings, pause_s=0.5)
    assert bills_at(url) == expected


def thefts_at(url, state="resolved"):
    alerts = (get(f"{url}/api/v1/alerts?feeder=north&state={state}") or {"items": []})["items"]
    return {alert["id"] for alert in alerts if alert["kind"] == "error_excursion"}


def drift_states(kafka):
    sent = (json.loads(record.value) for record in read_topic(kafka, topics.ALERTS))
    return [a["state"] for a in sent if (a["kind"], a["feeder"]) == ("error_drift", "north")]


def test_a_data_folder_of_each_release_carries_on(release, release1, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    feed = UpgradeFeed()
    Path("tariff.toml").write_text(TARIFF)

    def send(part, kafka):
        feed.save(part, "part.npz")
        script = Path(__file__).with_name("release1_sender.py")
        words = [sys.executable, script, kafka, "part.npz", str(INTERVAL_S), str(PARTITIONS)]
        subprocess.run(words, env=os.environ | release1, check=True)

    flags = f"--interval 30m --partitions {PARTITIONS} --quiet 1s --tariff tariff.toml".split()
    with lasting_stack(tmp_path, *flags, environment=release) as (up, old):
        worker = role_process(up, "worker")
        assert worker.environ()["PYTHONPATH"] == release["PYTHONPATH"]
        send(0, old["kafka"])
        wait_for_bills(old["http"], feed.bills(0))
        thefts = wait_for(lambda: thefts_at(old["http"]))
        worker.suspend()
        send(1, old["kafka"])
        old_states = drift_states(Connection(old["kafka"]))
        up.send_signal(signal.SIGINT)
        worker.kill()
        assert up.wait() == 0

    # The same flags as before, so the recorded settings and tariff must still be recognised.
    with lasting_stack(tmp_path, *flags) as (up, new):
        kafka = Connection(new["kafka"])
        for name, spec in topics.topic_specs(topics.find_deployment(kafka)).items():
            assert spec.configs.items() <= settings_of(kafka, name).items()
        send(2, new["kafka"])
        wait_for_bills(new["http"], feed.bills(2))

        counted = feed.part <= 2
        fleet_kw = (feed.grid["watts"] * counted).sum(axis=1) / 1000
        expected = list(zip(counted.sum(axis=1).tolist(), fleet_kw.tolist(), strict=True))

        def fleet_windows():
            found = get(f"{new['http']}/api/v1/feeders/*/windows?limit={STEPS}") or {"items": []}
            return [(window["meters"], window["demand_kw"]) for window in found["items"]]

        wait_for(lambda: [meters for meters, _ in fleet_windows()] == [m for m, _ in expected])
        assert np.allclose(fleet_windows(), expected, rtol=0, atol=1e-4)

        # The excursions are now told as part of the offset, and nobody is paged again for either.
        wait_for(lambda: thefts <= thefts_at(new["http"]) | thefts_at(new["http"], "withdrawn"))
        sent = [json.loads(r.value) for r in read_topic(kafka, topics.ALERTS)]
        firings = Counter(a["id"] for a in sent if a["id"] in thefts and a["state"] == "firing")
        assert firings == dict.fromkeys(thefts, 1)
        # On a busy machine the old release may have ended the offset and raised it again.
        states = drift_states(kafka)[max(len(old_states) - 1, 0) :]
        assert states == ["firing", "resolved"], old_states

        words = ("bills", "--data-dir", "data", "--period", "2017-08", "--format", "csv")
        rows = csv.DictReader(hushmeter(None, *words).stdout.splitlines())
        assert {row["meter"]: Decimal(row["cost"]) for row in rows} == {
            meter: bill[2] for (meter, period), bill in feed.bills(2).items() if period == "2017-08"
        }
        found = json.loads(hushmeter(None, "audit", "--data-dir", "data", "--json").stdout)
        assert found["differences"] == []
        assert (found["readings"], found["bills"]) == (counted.sum(), 2 * METERS)
