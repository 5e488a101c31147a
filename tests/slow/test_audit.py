"""The audit of a real worker's results on the field feed, as they are and then tampered with."""

import secrets
from dataclasses import replace

import numpy as np
import pytest
from confluent_kafka import Producer
from msgspec import structs

from hushmeter.ids import decode_ids, encode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.kafka.tariff_log import read_terms
from hushmeter.tariff.history import TariffTerms
from hushmeter.units import format_time, parse_time_s
from hushmeter.wire import controls
from hushmeter.wire import energy_page as layout
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter_cli.main import main
from hushmeter_cli.stack.local import LocalStack
from services.audit import audit, partition, service, windows
from services.audit.backlog import wait_for_workers

METERS = 40
NIGHT_TARIFF = """
default_band = "day"
prices_per_kwh = { day = 0.25, night = 0.09 }
weekly = [{ band = "night", start = "00:00", end = "07:00" }]
"""
TERMS_FROM_S = parse_time_s("2017-09-04")


def abort_a_frame(connection):
    numbers = (np.array([parse_time_s("2017-08-28") // 1800]), *np.ones((2, 1), np.int32))
    ((_, frame),) = frames_of(Readings(encode_ids(["ghost"]), encode_ids(["f"]), *numbers), 1800, 1)
    topic = connection.topic(topics.READINGS)
    producer = Producer(connection.confluent_options() | {"transactional.id": topic})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, frame.encode())
    producer.flush(60)
    producer.abort_transaction(60)


def pages_of(connection):
    return [EnergyPage.decode(r.value) for r in read_topic(connection, topics.ENERGY) if r.value]


class AuditedGrid:
    """A deployment with settlements, interval prices added mid-run, a retirement and an erasure."""

    def __init__(self, connection, folder):
        self.connection = connection
        (folder / "night.toml").write_text(NIGHT_TARIFF)
        (folder / "dynamic.toml").write_text('price_file = "prices.csv"')
        prices = [
            f"{format_time(TERMS_FROM_S + 1800 * i)},{(i % 37 - 5) / 100}" for i in range(200)
        ]
        (folder / "prices.csv").write_text("\n".join(["time,price", *prices]))

        def run(words):
            where = ["--kafka", connection.kafka, "--namespace", connection.namespace]
            assert main([*words.split(), *where]) == 0

        run(f"setup --interval 30m --partitions 1 --quiet 1s --tariff {folder}/night.toml")
        abort_a_frame(connection)
        simulate = f"simulate --feed field --meters {METERS} --feeders 2 --seed 1 --settle exact"
        with LocalStack(connection) as stack:
            stack.start_role("worker")
            run(f"{simulate} --start 2017-08-28 --steps {7 * 48}")
            wait_for_workers(connection)
            self.retired, self.erased, self.other = decode_ids(pages_of(connection)[-1].meters[:3])
            run(f"tariff {folder}/dynamic.toml --from 2017-09-04")
            run(f"retire {self.retired} --at 2017-09-05")
            run(f"retire {self.erased} --erase")
            run(f"{simulate} --start 2017-09-04 --steps {3 * 48}")
            self.status = wait_for_workers(connection)
        self.deployment = topics.find_deployment(connection)

    def audit(self):
        return audit(self.connection, self.deployment, self.status)


@pytest.fixture(scope="module")
def grid(servers, tmp_path_factory):
    connection = replace(servers, namespace=f"test-{secrets.token_hex(6)}")
    yield AuditedGrid(connection, tmp_path_factory.mktemp("tariffs"))
    topics.delete_deployment(connection)


@pytest.fixture
def tamper(monkeypatch):
    """Makes the audit see `change(value)` in place of each value of a topic; None hides it."""

    def install(topic, change):
        def read(connection, name, offsets=None):
            for record in read_topic(connection, name, offsets):
                if name != topic or not record.value:
                    yield record
                elif value := change(record.value):
                    yield record._replace(value=value)

        monkeypatch.setattr(service, "read_topic", read)

    return install


def without_terms(value):
    return None if b'"type":"terms"' in value else value


def named(findings):
    return {(d["kind"], d.get("meter")) for d in findings.differences}


def test_it_agrees_however_little_it_holds_at_once(grid, monkeypatch):
    found = grid.audit()
    assert found.differences == []
    assert found.readings == grid.status.shards[0].readings > 9 * 48 * METERS
    assert (found.bills, found.retirements) == (2 * (METERS - 1), 2)
    assert found.settlements >= METERS - 3
    monkeypatch.setattr(partition, "BATCH_READINGS", 1500)
    monkeypatch.setattr(windows, "ROWS_IN_MEMORY", 500)
    assert grid.audit() == found


def _move_between_bands(sums, column):
    sums[:2, column] += [1, -1]


@pytest.mark.parametrize(
    ("kind", "period", "change"),
    [
        ("bill", "2017-08", lambda page, at: _move_between_bands(page.watts, at)),
        ("bill", "2017-09", lambda page, at: np.add.at(page.priced, (layout.COST_LOW, -1, at), 1)),
        ("settlement", "2017-08", lambda page, at: np.add.at(page.export_watts, (0, at), 1)),
        ("settlement", "2017-08", lambda page, at: _move_between_bands(page.import_watts, at)),
        ("settlement", "2017-08", lambda page, at: page.settled[:, at].fill(0)),
        ("retirement", "2017-09", lambda page, at: page.service[layout.RETIRED_STEP].put(at, 1)),
    ],
)
def test_a_changed_bill_is_named(grid, tamper, kind, period, change):
    def changed(value):
        page = EnergyPage.decode(value)
        page = page.take(np.arange(len(page.meters)))
        # Early versions may lack what is to be changed.
        if page.period == period and page.version == newest:
            change(page, decode_ids(page.meters).index(grid.other))
        return page.encode()

    newest = max(page.version for page in pages_of(grid.connection) if page.period == period)
    tamper(topics.ENERGY, changed)
    assert named(grid.audit()) == {(kind, grid.other)}


def test_a_worker_that_ignored_a_retirement_or_an_erasure_is_caught(grid, tamper):
    def also_the_other(value):
        is_control = value.startswith(controls.MAGIC)
        if is_control and isinstance(control := controls.decode_control(value), controls.Retire):
            control.meters += [grid.other] * (control.erase == erase)
            return controls.encode_control(control)
        return value

    tamper(topics.READINGS, also_the_other)
    for erase, kind in ((False, "retirement"), (True, "erasure")):  # noqa: B007
        assert named(grid.audit()) == {(kind, grid.other), ("counted_after_retirement", grid.other)}


def test_sums_under_terms_that_the_partition_never_had_are_differences(grid, tamper):
    tamper(topics.READINGS, without_terms)
    assert {(d["kind"], d["period"]) for d in grid.audit().differences} == {("bill", "2017-09")}


def test_terms_that_were_cut_off_are_named(grid, monkeypatch):
    terms = TariffTerms(1, TERMS_FROM_S, grid.deployment.tariff)
    monkeypatch.setattr(service, "read_terms", lambda _: ([terms], [terms]))
    assert named(grid.audit()) == {("terms", None)}


def test_once_old_frames_are_deleted_it_checks_only_later_periods(grid, tamper, monkeypatch):
    # As if the feed had been live, and Kafka had deleted what came before 30 August, terms too.
    (terms,), _ = read_terms(grid.connection)
    monkeypatch.setattr(service, "read_terms", lambda _: ([structs.replace(terms, serial=1)], []))
    tamper(topics.READINGS, without_terms)
    monkeypatch.setattr(service, "_deleted_before_s", lambda *_: parse_time_s("2017-08-30"))
    found = grid.audit()
    assert (found.checked_from, found.bills) == ("2017-08-31T00:00:01Z", METERS - 1)
    assert found.differences == []
