"""A monitor on real Redis with no broker: lists stand for topics, and the test moves the clock."""

from collections import defaultdict
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.wire.alert import Alert
from hushmeter.wire.messages import Windows
from hushmeter.wire.reference import UNKNOWN, References
from services.monitor.io.records import Input, KafkaSource
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.session import Session
from services.monitor.settings import MonitorSettings
from services.view.reader import View

START_S = 1_501_545_600
SCALE_W = 1443
SD_W = SCALE_W * 600**0.5
TOPICS = (
    topics.AGGREGATES,
    topics.REFERENCE,
    topics.ALERTS,
    topics.REJECTED,
    topics.STATUS,
    topics.ENERGY,
)


def feed(steps, feeder="north", seed=1, meters=300, interval_s=300):
    """A healthy feeder's windows and references. Change their arrays to add a fault."""
    rng = np.random.default_rng(seed)
    time_s = START_S + interval_s * np.arange(steps)
    true_w = np.rint(meters * (600 + 300 * np.sin(time_s * 2 * np.pi / 86_400))).astype(np.int64)
    noise_w = np.rint(SCALE_W * np.diff(rng.gamma(meters, size=(steps, 2)))[:, 0]).astype(np.int64)

    def full(value):
        return np.full(steps, value, np.int64)

    names, squares = [feeder] * steps, full(meters * SCALE_W**2)
    return (
        Windows(
            names, time_s, full(1), full(meters), true_w + noise_w, squares, full(SCALE_W), full(7)
        ),
        References(names, time_s.copy(), true_w, full(meters), full(7)),
    )


def field_feed(steps, feeder="north", reporting=260, count=300, **options):
    """As `feed`, but only `reporting` of the 300 meters do, behind a head end with no losses."""
    windows, references = feed(steps, feeder, **options)
    return fewer(windows, slice(None), reporting), pick(
        references, slice(None), meters=count, digest=UNKNOWN
    )


def fewer(windows, rows, meters, **changes):
    """Some windows as they would be if only `meters` average homes had reported."""
    some = pick(windows, rows)
    share = meters / some.meters
    true_w = some.meters * (600 + 300 * np.sin(some.time_s * 2 * np.pi / 86_400))
    watts = np.rint(true_w * share + (some.watts - true_w) * share**0.5).astype(np.int64)
    squares = np.asarray(meters) * SCALE_W**2
    return pick(some, slice(None), meters=meters, watts=watts, scale_squares_w2=squares, **changes)


def story(alerts):
    return [(alert.kind, alert.state) for alert in alerts]


def once(kind):
    return [(kind, "firing"), (kind, "resolved")]


def step_of(alert):
    return (alert.time_s - START_S) // 300


def pick(table, rows, **changes):
    """A copy of some rows of windows or references, with some columns set."""
    rows = np.atleast_1d(np.arange(len(table))[rows])
    columns = {f.name: np.array(getattr(table, f.name))[rows] for f in fields(table)}
    columns |= {name: np.broadcast_to(value, rows.shape).copy() for name, value in changes.items()}
    return type(table)(**columns | {"feeder": columns["feeder"].tolist()})


def joined(*tables):
    """The rows of several tables, in time order."""
    kind = type(tables[0])
    whole = kind(*(np.concatenate([getattr(t, f.name) for t in tables]) for f in fields(kind)))
    return pick(whole, np.argsort(whole.time_s, kind="stable"))


def fleet_of(*tables):
    """The fleet's windows, as the workers would sum them from these feeders'."""
    every = joined(*tables)
    starts = np.unique(every.time_s, return_index=True)[1]
    names = ("meters", "watts", "scale_squares_w2")
    sums = {name: np.add.reduceat(getattr(every, name), starts) for name in names}
    return pick(every, starts, feeder=FLEET, **sums)


def records_of(item):
    """(topic, value) for each record of windows, references, or a ready (topic, value)."""
    if isinstance(item, tuple):
        return [item]
    topic = topics.AGGREGATES if isinstance(item, Windows) else topics.REFERENCE
    return [(topic, value) for value in item.encode()]


class Rig:
    def __init__(self, connection, deployment=None, feeders=None, **settings):
        """`feeders` is the text of a feeder file."""
        self.connection, self.deployment = connection, deployment or Deployment()
        self._folder = TemporaryDirectory()
        if feeders is not None:
            settings["feeder_file"] = Path(self._folder.name) / "feeders.toml"
            settings["feeder_file"].write_text(feeders)
        self.settings = MonitorSettings(**settings)
        self.view, self.store = View(connection), RedisWriter(connection)
        self.topics = defaultdict(list)
        self.positions = {}
        self.now_s = 1_800_000_000.0
        self.restart()

    def close(self):
        self.store.close()
        self.view.close()
        self._folder.cleanup()

    def redis_keys(self):
        return self.store.read("keys", f"{self.connection.namespace}:*")

    def empty_redis(self):
        self.store.read("unlink", "none", *self.redis_keys())

    def restart(self, at_once=1000):
        """Begin a new session, which knows only Redis and the topics, and let it catch up."""
        assert self.store.lead()
        held = {name: {0: range(len(self.topics[name]))} for name in TOPICS}
        source = KafkaSource(self.connection.namespace, self.deployment, 1, held, self.positions)
        self.session = Session(self.store, source, self.settings, lambda: self.now_s)
        self.step([topics.ALERTS, topics.REJECTED], None)
        self.settle(at_once)

    def append(self, *items):
        for topic, value in (record for item in items for record in records_of(item)):
            self.topics[topic].append(value)

    def send(self, *items):
        """Apply these as one batch, and whatever follows from them."""
        self.append(*items)
        self.settle()

    def step(self, names=TOPICS, at_once=1000):
        records = [
            Input(name, 0, offset, round(self.now_s * 1000), self.topics[name][offset])
            for name in names
            for offset in range(self.session.offsets[name][0], len(self.topics[name]))[:at_once]
        ]
        self.session.step(records)
        for message in self.session.outbox.take():
            self.topics[message.target].append(message.body)

    def settle(self, at_once=1000):
        for _ in range(10_000):
            self.step(at_once=at_once)
            progress = self.view.progress()
            applied = all(progress.offsets[name][0] == len(self.topics[name]) for name in TOPICS)
            if applied and not progress.balances_due:
                return
        raise AssertionError("the monitor never catches up")

    def wait(self, seconds):
        for _ in range(seconds):
            self.now_s += 1
            self.step()

    def said(self, kind=None):
        """The records of the alerts topic, except the merely informative."""
        alerts = [msgspec.json.decode(value, type=Alert) for value in self.topics[topics.ALERTS]]
        return [a for a in alerts if (a.kind == kind if kind else a.severity != "info")]

    def results(self):
        """Everything that must not depend on how the input arrived."""
        alerts = [
            msgspec.structs.replace(a, id="", revision=0, sent_time=None)
            for a in self.view.alerts(0, None).items
        ]
        return {
            "feeders": self.view.feeders(0, None).items,
            "windows": {name: self.view.windows(name).rows() for name in self.view.feeder_names()},
            "alerts": sorted(alerts, key=lambda alert: (alert.time, alert.feeder, alert.kind)),
        }
