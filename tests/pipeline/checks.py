"""Comparing a stack's results with a rough feed's plain sums."""

from contextlib import closing, suppress

import numpy as np

from hushmeter.errors import ServerError
from hushmeter.ids import FLEET
from hushmeter.kafka import topics
from hushmeter.kafka.clients import admin_client, topic_offsets
from hushmeter_cli.run.waiting import settle
from services.audit import audit
from services.billing.bills import compute_bills
from services.view.reader import View
from tests.pipeline.rough_feed import FEEDERS, FIRST_STEP, HEAD_END_FEEDER
from tests.support.waiting import wait_for


def gateway_is_done(connection):
    ends = {
        p: held.stop for p, held in topic_offsets(connection, topics.READINGS_JSON).items() if held
    }
    group = connection.topic("gateways")
    with suppress(ServerError), admin_client(connection) as admin:
        committed = admin.list_group_offsets(group)[group]
        return {tp.partition: at.offset for tp, at in committed.items() if at.offset > 0} == ends
    return False


def view_bills(view):
    """(readings, Σ noisy watts, Σ billed watts, cost) by (meter, period)."""
    if (deployment := view.deployment()) is None:
        return {}
    pages = [page for period in view.periods() for page in view.energy_pages(period)]
    per_kwh = 3_600_000 / deployment.interval_s
    return {
        (bill.meter, bill.period): (
            bill.readings,
            round(bill.noisy_energy_kwh * per_kwh),
            round(bill.energy_kwh * per_kwh),
            bill.cost,
        )
        for bill in compute_bills(pages, deployment, None)
        if bill.readings
    }


def assert_exact(connection, feed, tend=lambda: None):
    """Wait for the pipeline to drain, with no help to close its windows, and check everything."""
    wait_for(lambda: gateway_is_done(connection), tend=tend)
    with closing(View(connection)) as view:
        settle(connection, view, tend)
        assert view_bills(view) == feed.bills()
        for feeder in [*FEEDERS, FLEET]:
            windows, (meters, watts) = view.windows(feeder), feed.sums(feeder, feed.watts)
            assert np.array_equal(windows.time_s // 300, FIRST_STEP + np.arange(len(meters)))
            assert np.array_equal(windows.meters, meters)
            assert np.array_equal(np.rint(windows.demand_kw * 1000), watts)
            errors_w = watts - feed.sums(feeder, feed.true)[1]
            if feeder == HEAD_END_FEEDER:
                # Its error is completed for the missing meters, so it is no plain sum.
                errors_w = windows.error_kw * 1000
                assert not np.isnan(errors_w).any()
            assert np.allclose(
                windows.max_error_kw * 1000, np.maximum.accumulate(errors_w), atol=0.4, rtol=0
            )
        health = view.health()
        assert health.rejected == feed.rejected, (health.rejected, feed.rejected)
        assert sum(shard.readings for shard in health.streams.shards) == feed.readings
    findings = audit(connection, feed.deployment, topics.latest_status(connection))
    assert (findings.readings, findings.differences) == (feed.readings, [])
    return health.streams
