"""`tariff`, `retire` and settlements from a home, on real Kafka and Redis."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np

from hushmeter import Meter, Privacy
from hushmeter.kafka import topics
from hushmeter.kafka.batches import batch_sender
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.tariff_log import log_terms
from hushmeter.tariff import load_tariff
from hushmeter.tariff.history import TariffTerms
from hushmeter.units import parse_time_s
from hushmeter.wire.energy_page import EnergyPage
from hushmeter_cli.run.waiting import end_feed, settle
from hushmeter_cli.stack.local import LocalStack
from services.audit.backlog import wait_for_workers
from services.view.reader import View
from tests.support.commands import hushmeter

DAY_S = 86_400
EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
HOMES = ["stays", "also-stays", "third", "fourth", "moves-out", "asks-erasure"]


def test_a_deployment_lives_through_new_terms_a_retirement_and_an_erasure(connection, tmp_path):
    deployment = topics.open_deployment(
        connection, {"partitions": 2, "interval_s": DAY_S, "horizon_s": 10 * DAY_S}
    )
    options = {"key_file": tmp_path / "key", "privacy": Privacy(), "interval_s": DAY_S}
    meters = [Meter(home, feeder="north", settle="exact", **options) for home in HOMES]

    def tariff(price):
        (path := tmp_path / f"{price}.toml").write_text(f"price_per_kwh = {price}")
        return path

    def live(start, end):
        messages = []
        for time_s in range(parse_time_s(start), parse_time_s(end), DAY_S):
            for meter in meters:
                messages += [meter.privatise(time_s, 1000), *meter.settlements(time_s + DAY_S)]
        with batch_sender(connection) as send:
            send(
                (topics.READINGS_JSON, m["meter"].encode(), json.dumps(m).encode())
                for m in messages
            )
        return bills()

    def bills():
        wait_for_workers(connection)
        end_feed(connection, deployment)
        settle(connection, view, stack.check)
        listed = json.loads(hushmeter(connection, "bills", "--json").stdout)
        return {(bill["period"][-2:], bill["meter"]): bill for bill in listed}

    with LocalStack(connection) as stack, closing(View(connection)) as view:
        stack.start_role("worker")
        stack.start_role("monitor", "--stall-after", "never")
        assert "From the start" in hushmeter(connection, "tariff", tariff(1)).stdout
        live("2024-04-29", "2024-05-05")
        refused = hushmeter(connection, "tariff", tariff(2), "--from", "2024-05-04", status=2)
        assert "--from 2024-05-05T00:00:00Z" in refused.stderr
        # A command that died after its first write is finished by the next.
        log_terms(
            connection, TariffTerms(2**45, parse_time_s("2024-06-01"), load_tariff(tariff(2)))
        )
        listed = json.loads(hushmeter(connection, "tariff", "--json").stdout)
        assert [terms["from"] for terms in listed] == [None, "2024-06-01T00:00:00Z"]
        assert "no bill" in hushmeter(connection, "retire", "x", "--at=2024-06-01", status=2).stderr
        hushmeter(connection, "retire", "moves-out", "--at", "2024-06-01")

        before = live("2024-05-05", "2024-07-01")
        stays = [before[month, "stays"] for month in ("04", "05", "06")]
        assert [bill["cost"] for bill in stays[1:]] == ["744.00", "1440.00"]
        assert [bill["final"] for bill in stays] == [True, True, False]
        assert [month for month, meter in before if meter == "moves-out"] == ["04", "05"]
        assert len(view.meter_pages("asks-erasure")) == 3
        # April has too few readings to be settled exactly.
        assert [bill["quality"] for bill in stays] == ["estimated", "actual", "actual"]
        actual = hushmeter(connection, "bills", "--quality=actual", "--format=csv")
        assert len(actual.stdout.splitlines()) == 1 + 11
        assert "11 actual, 6 estimated, 0 incomplete" in actual.stderr

        span = "--start=2024-05-01", "--end=2024-06-01"
        hushmeter(connection, "export", "--out", tmp_path / "may", *span)
        exported = (tmp_path / "may/bills.csv").read_text().splitlines()[1:]
        assert [row.split(",")[1] for row in exported] == ["2024-05"] * len(HOMES)

        erased = hushmeter(connection, "retire", "asks-erasure", "typo", "--erase", "--json")
        assert (json.loads(erased.stdout)["erased"], "'typo'" in erased.stderr) == (1, True)
        forced = hushmeter(connection, "retire", "never-billed", "--erase", "--force", "--json")
        assert json.loads(forced.stdout)["erased"] == 1
        assert len(json.loads(erased.stdout)["raw_readings_expire"]) == 3
        assert bills() == {key: bill for key, bill in before.items() if key[1] != "asks-erasure"}
        assert not view.meter_pages("asks-erasure")
        assert len(view.meter_pages("stays")) == 3
        assert "no differences" in hushmeter(connection, "audit").stdout

    kept = {record.key: record.value for record in read_topic(connection, topics.ENERGY)}
    ids = np.concatenate([EnergyPage.decode(value).meters for value in kept.values() if value])
    assert b"asks-erasure" not in ids


def test_the_first_tariff_in_the_settings_file_reprices_nothing(connection, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, price in ("first", "0.10"), ("later", "0.30"):
        (tmp_path / f"{name}.toml").write_text(f"price_per_kwh = {price}")
    (tmp_path / "hushmeter.toml").write_text('tariff = "first.toml"')
    hushmeter(connection, "setup", "--interval=1h", "--partitions=1")
    with LocalStack(connection) as stack, closing(View(connection)) as view:
        stack.start_role("worker")
        stack.start_role("monitor", "--stall-after", "never")
        hushmeter(connection, "tariff", "later.toml", "--from=2024-05-01")
        reading = {"meter": "A", "time": "2024-05-02T00:00Z", "watts": 100_000, "noise_scale_w": 1}
        with batch_sender(connection) as send:
            send([(topics.READINGS_JSON, b"A", json.dumps(reading).encode())])
        wait_for_workers(connection)
        end_feed(connection, topics.find_deployment(connection))
        settle(connection, view, stack.check)
        for flags, cost in ((), "30.00"), (("--tariff=first.toml",), "10.00"):
            done = hushmeter(connection, "bills", "--json", *flags)
            (bill,) = json.loads(done.stdout)
            assert (bill["cost"], "repriced" in bill["flags"]) == (cost, bool(flags))
            assert ("tariff in hushmeter.toml" in done.stderr) != bool(flags)


def test_simulated_homes_settle_by_the_bands_of_added_terms(connection):
    hushmeter(connection, "setup", "--interval=30m", "--partitions=1")
    with LocalStack(connection) as stack, closing(View(connection)) as view:
        stack.start_role("worker")
        stack.start_role("monitor", "--stall-after", "never")
        hushmeter(connection, "tariff", EXAMPLES / "tariffs/night_rate.toml")
        february = "--start=2023-02-01", f"--steps={28 * 48}"
        hushmeter(connection, "simulate", "--meters=10", "--settle=exact", *february)
        end_feed(connection, topics.find_deployment(connection))
        settle(connection, view, stack.check)
        bills = json.loads(hushmeter(connection, "bills", "--json").stdout)
    assert [bill["quality"] for bill in bills] == ["actual"] * 10
