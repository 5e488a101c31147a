"""Running an audit: reading each topic in an order that is safe while the feed goes on.

The audit shares only the record decoders and the tariff with the workers. Every reading is a row
of a table, the first for each meter and time stands, and the sums are plain group-bys. It takes
the workers' word for which readings they rejected.
"""

import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from hushmeter.deployment import Deployment
from hushmeter.kafka import topics
from hushmeter.kafka.clients import ALL_OFFSETS, read_topic, topic_offsets
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.tariff_log import read_terms
from hushmeter.limits import MAX_LEAD_S
from hushmeter.units import format_time
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import Rejection, ShardStatus, Status, Windows, decode_json
from services.audit.backlog import loss, lost_input
from services.audit.bills import BillCheck
from services.audit.findings import Findings
from services.audit.noise import NoiseCheck
from services.audit.pages import PublishedBills
from services.audit.partition import PartitionReplay
from services.audit.windows import WindowCheck

# The serial of added terms is the time in milliseconds at which they were logged. Sending them to
# every partition takes less time than this.
_TERMS_IN_FLIGHT_MS = 60_000


def audit(
    connection: Connection, deployment: Deployment, status: Status, noise_at_kw: float | None = None
) -> Findings:
    """Audit the results as they stand. `status` must have been read before this is called.

    Results are read before the records that they come from, so every such record is seen. With
    `noise_at_kw` it also checks the meters' noise, and gives each scale's ε at that b.
    """
    findings = Findings(differences=lost_input(connection, status))
    with tempfile.TemporaryDirectory(prefix="hushmeter-audit-") as folder:
        windows = WindowCheck(Path(folder), deployment.most_scale_w)
        for record in read_topic(connection, topics.AGGREGATES):
            windows.add_published(Windows.decode(record.value))
        rejected = _RejectedTopic(connection)
        # One partition at a time, since a meter's readings are all in one.
        from_s, scales_w, too_little = 0, Counter[int](), []
        for shard in status.shards:
            noise = NoiseCheck() if noise_at_kw else None
            whole_s = _audit_partition(
                connection, deployment, shard, windows, noise, rejected, findings
            )
            from_s = max(from_s, whole_s)
            if noise:
                scales_w += noise.scales_w()
                too_little += noise.too_little_noise()
        windows.compare(findings, status.open_windows, from_s)
    if noise_at_kw:
        findings.too_little_noise = sorted(too_little, key=lambda entry: entry["meter"])
        findings.declared_scales = [
            {"noise_scale_w": scale_w, "meters": count, "epsilon": 1000 * noise_at_kw / scale_w}
            for scale_w, count in sorted(scales_w.items())
        ]
    for terms in read_terms(connection)[1]:
        if terms.serial < time.time() * 1000 - _TERMS_IN_FLIGHT_MS:
            detail = "some partitions may lack these terms; `hushmeter tariff` sends them again"
            start = format_time(terms.from_s)
            findings.differences.append({"kind": "terms", "time": start, "detail": detail})
    findings.checked_from = format_time(from_s) if from_s else None
    # An accepted loss is reported for as long as its readings could belong to the checked time.
    for time_s, lost in rejected.losses.values():
        if time_s + MAX_LEAD_S >= from_s:
            findings.differences.append(loss(lost.topic, lost.partition, lost.offset, lost.detail))
    return findings


class _RejectedTopic:
    """The rejections of records that `readings` still holds, and the losses that were accepted."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._next_offset = connection, 0
        self._by_partition: dict[int, dict[int, list[bytes]]] = defaultdict(dict)
        # With the time of each. After a crash the same loss can be recorded twice.
        self.losses: dict[tuple[str, int, int], tuple[int, Rejection]] = {}

    def take(self, partition: int, held: dict[int, range]) -> dict[int, list[bytes]]:
        """Read on to the topic's end, and give one partition's rejections by offset."""
        connection = self._connection
        for record in read_topic(
            connection, topics.REJECTED, {0: ALL_OFFSETS[self._next_offset :]}
        ):
            self._next_offset = record.offset + 1
            rejection = decode_json(record.value, Rejection)
            topic, source, offset = rejection.topic, rejection.partition, rejection.offset
            if rejection.reason == "lost_input":
                self.losses[topic, source, offset] = (record.timestamp_ms // 1000, rejection)
            elif topic == connection.topic(topics.READINGS) and offset >= held[source].start:
                self._by_partition[source].setdefault(offset, []).append(record.value)
        return self._by_partition.pop(partition, {})


def _audit_partition(
    connection: Connection,
    deployment: Deployment,
    shard: ShardStatus,
    windows: WindowCheck,
    noise: NoiseCheck | None,
    rejected: _RejectedTopic,
    findings: Findings,
) -> int:
    """Check one partition's bills, and give the time from which it holds every reading."""
    partition = shard.partition
    published = PublishedBills(deployment, _pages(connection, partition))
    held = topic_offsets(connection, topics.READINGS)
    rejections = rejected.take(partition, held)
    deleted_s = _deleted_before_s(connection, partition, held[partition])
    added_terms = read_terms(connection)[0] if deleted_s else []
    deleted_terms = [terms for terms in added_terms if terms.serial // 1000 <= deleted_s]
    bills = BillCheck(deployment, published, shard.saved_offset, deleted_terms)

    replay = PartitionReplay(deployment.interval_s, bills, windows, rejections, shard.offset, noise)
    replay.replay(read_topic(connection, topics.READINGS, {partition: held[partition]}))
    findings.readings += replay.readings

    # Asked again, since retention may have overtaken the replay.
    held = topic_offsets(connection, topics.READINGS)
    deleted_s = _deleted_before_s(connection, partition, held[partition])
    from_s = deleted_s + MAX_LEAD_S + 1 if deleted_s else 0
    bills.compare(findings, from_s)
    return from_s


def _pages(connection: Connection, partition: int) -> Iterator[EnergyPage]:
    records = read_topic(connection, topics.ENERGY, {partition: ALL_OFFSETS})
    return (EnergyPage.decode(record.value) for record in records if record.value)


def _deleted_before_s(connection: Connection, partition: int, held: range) -> int:
    """A time by which every record that the partition has deleted had arrived; 0 if it has all."""
    if not held.start:
        return 0
    for record in read_topic(connection, topics.READINGS, {partition: held}):
        return record.timestamp_ms // 1000
    return int(time.time())
