"""A month of London homes as a field feed, through Kafka, the workers and the monitor.

Every feeder is the same homes with its own noise and network. `pytest -s` prints the figures.
"""

from collections import Counter
from contextlib import closing

import msgspec
import numpy as np
import pytest

from hushmeter.ids import encode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.privacy.mechanism import simulation_key
from hushmeter.wire.alert import Alert
from hushmeter.wire.reference import UNKNOWN, References
from hushmeter_cli.run.waiting import end_feed, settle, wait_for_zero
from hushmeter_cli.stack.local import LocalStack
from producers.files.options import ReadOptions
from producers.files.reader import read_files
from producers.publish.feed import Feed
from producers.publish.producer import ConfirmingProducer
from producers.publish.sending import Sending
from producers.recording import Block
from producers.simulation.faults import parse_fault
from producers.simulation.field import FieldTraits
from services.view.reader import View
from tests.services.monitor.rig import pick

pytestmark = pytest.mark.timeout(900)

INTERVAL_S, COPIES, STEPS_PER_S = 1800, 8, 12
# Both start at 18:00, and the surge lasts three hours.
FAULT_AT, SURGE_STEPS = 10 * 48 + 36, 6
RATINGS_KW = {"surge": 450, "surge-no-head-end": 450, "surge-40-homes": 80}
GROUPS = ("healthy", "healthy-no-count", "theft", "theft-no-count", *RATINGS_KW)


def feeders(*groups):
    return [f"{group}.{copy}" for group in groups for copy in range(COPIES)]


class HeadEnds(ConfirmingProducer):
    """A producer that leaves out a feeder's count, or its whole reference, if its name says so."""

    def send(self, topic, partition, value):
        if topic == topics.REFERENCE:
            sent = References.decode(value, INTERVAL_S)
            sent.meters[["no-count" in name for name in sent.feeder]] = UNKNOWN
            (value,) = pick(sent, ["no-head-end" not in name for name in sent.feeder]).encode()
        super().send(topic, partition, value)


def fleet_of(london):
    """The feed, and the true total of the 300 homes at each step."""
    homes_w = london.block(london.steps.start, len(london.steps))
    watts, columns = homes_w.watts, []
    for name in feeders(*GROUPS):
        own = watts[:, : 40 if "40" in name.split(".")[0] else 300].copy()
        if rating_kw := RATINGS_KW.get(name.split(".")[0]):
            surge = slice(FAULT_AT, FAULT_AT + SURGE_STEPS)
            rise_w = 1250 * rating_kw / 1.04 - own[surge].sum(axis=1, keepdims=True)
            own[surge] += (rise_w / own.shape[1]).astype(np.int32)
        columns.append(own)
    names = np.repeat(encode_ids(feeders(*GROUPS)), [own.shape[1] for own in columns])
    meters, all_w = encode_ids([f"{n:013}" for n in range(len(names))]), np.hstack(columns)

    def block(first_step, count):
        return Block(first_step, all_w[first_step - london.steps.start :][:count])

    return Feed(meters, names, INTERVAL_S, london.steps, block), watts.sum(axis=1) / 1000


def test_the_monitor_sees_through_a_field_feed(connection, shared_data, tmp_path):
    path = shared_data / "london/300_homes_2013-01.csv"
    feed, true_kw = fleet_of(Feed.recorded(read_files([path], ReadOptions())[0]))
    start = f"start={FAULT_AT * INTERVAL_S}s"
    faults = [f"theft:{start},size=30kW,feeder={f}" for f in feeders("theft", "theft-no-count")]
    # With the field feed's own 13%, this leaves over a fifth of the meters yet to upload.
    faults += [f"late:size=10%,by=6h,feeder={name}" for name in feeders(*RATINGS_KW)]
    sending = Sending(
        feed=feed,
        key=simulation_key(1),
        speed=STEPS_PER_S * INTERVAL_S,
        faults=[parse_fault(fault) for fault in faults],
        traits=FieldTraits(),
        seed=1,
    )
    (tmp_path / "feeders.toml").write_text(
        "[defaults]\nloss_factor = 0.04\nsensor_error = 0.005\n"
        + "".join(
            f'[feeders."{name}"]\nrating_kw = {rating_kw}\n'
            for group, rating_kw in RATINGS_KW.items()
            for name in feeders(group)
        )
    )
    settings = {"HUSHMETER_FEEDER_FILE": str(tmp_path / "feeders.toml")}
    wanted = {"interval_s": INTERVAL_S, "partitions": 1, "quiet_s": 600}
    deployment = topics.open_deployment(connection, wanted)
    healthy, first_closed = feeders("healthy", "healthy-no-count"), {}

    with LocalStack(connection) as stack, closing(View(connection)) as view:

        def watch(*_):
            stack.check()
            for summary in view.feeders(0, None, "healthy").items:
                if (window := summary.latest).revision == 1:
                    first_closed.setdefault((summary.feeder, window.time_s), window)

        stack.start_role("worker")
        stack.start_role("monitor", environment=settings | {"HUSHMETER_STALL_AFTER": "never"})
        wait_for_zero(lambda: int(not view.health().streams), stack.check, "the workers")
        with HeadEnds(connection) as producer:
            sending.send(producer, deployment, watch)
        end_feed(connection, deployment)
        settle(connection, view, watch)
        in_the_end = [window for name in healthy for window in view.windows(name).rows()]

    for when, windows in ("first closed", first_closed.values()), ("in the end", in_the_end):
        truths_kw = true_kw[[w.time_s // INTERVAL_S - feed.steps.start for w in windows]]
        pairs = zip(windows, truths_kw, strict=True)
        held = np.mean([w.total_low_kw <= kw <= w.total_high_kw for w, kw in pairs])
        observed = np.mean([window.error_kw is not None for window in windows])
        print(f"{when}: {len(windows):,} windows, {observed:.1%} with an error, {held:.1%} in band")
        assert observed >= 0.95
        assert 0.92 <= held <= 0.98

    said = [msgspec.json.decode(r.value, type=Alert) for r in read_topic(connection, topics.ALERTS)]
    messages = Counter(alert.feeder for alert in said if alert.severity != "info")
    print("messages above info:", {name: messages[name] for name in healthy})
    for group in ("healthy", "healthy-no-count"):
        assert np.median([messages[name] for name in feeders(group)]) <= 2

    def delays(kind, *groups):
        """The windows from the fault to the one that the first message names."""
        steps = {a.feeder: a.time_s // INTERVAL_S for a in reversed(said) if a.kind == kind}
        found = [steps.get(name, np.inf) - feed.steps[FAULT_AT] + 1 for name in feeders(*groups)]
        print(f"{kind} on {groups}: median {np.median(found)} of {found}")
        assert min(found) > 0
        return found

    assert np.median(delays("error_drift", "theft", "theft-no-count")) <= 50
    assert max(delays("overload", "surge", "surge-40-homes")) <= 2
    assert np.median(delays("overload", "surge-no-head-end")) <= 2
    print("most messages for one alert:", max(alert.revision for alert in said))
    assert max(alert.revision for alert in said) <= 3
