"""Taking over a view: carrying on from where the last monitor left it, or erasing it."""

import hashlib
import logging

import msgspec

from hushmeter.kafka import topics
from services.monitor.alerts.outbox import Outbox
from services.monitor.history.inputs import NEVER
from services.monitor.io.events import Events
from services.monitor.io.records import WRITTEN, KafkaSource, Offsets
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.settings import MonitorSettings
from services.view.layout import VERSION, Keys

log = logging.getLogger(__name__)


class Resume(msgspec.Struct):
    """What a monitor needs to carry on from a view."""

    created_ms: int
    # A digest of the settings that all results depend on.
    fingerprint: str
    # How far each topic has been read.
    offsets: Offsets = {}
    # The replay's clock, the first step whose results may be out of date, and the first one kept.
    clock: int = 0
    stale_step: int = NEVER
    floor: int = 0
    # The rules have changed, so what is found before `quiet_until_s` is recorded without paging
    # anyone. While `is_quiet`, that time is still to be learnt.
    is_quiet: bool = False
    quiet_until_s: int = 0
    # The newest rejection that has been counted from each source, and the messages that receivers
    # have refused.
    rejections: dict[str, tuple[int, int]] = {}
    refused: int = 0
    # The limit on feeders, if it has kept any out. A higher one has the view built again.
    full_at: int | None = None


def take_over(
    redis: RedisWriter, source: KafkaSource, settings: MonitorSettings, delivered_to: list[int]
) -> Resume:
    """Where to carry on from. A view of another source or other settings is erased first."""
    decisive = settings.false_alarm_budget, settings.overload_confidence, settings.history_s
    fresh = Resume(source.created_ms, hashlib.sha256(msgspec.json.encode(decisive)).hexdigest())
    stored = redis.read("get", redis.keys.resume)
    resume = msgspec.json.decode(stored, type=Resume) if stored else None
    if resume and resume.created_ms != fresh.created_ms:
        resume = None
    has_more_room = resume and resume.full_at and resume.full_at < settings.max_feeders
    if not resume or resume.fingerprint != fresh.fingerprint or has_more_room:
        # Without a view, alerts that have no delivery position are an earlier release's.
        has_positions = set(settings.receivers) <= set(source.delivery_positions)
        had_alerts = bool(source.held[topics.ALERTS][0])
        fresh.is_quiet = (
            bool(resume) or _has_older_view(redis, source) or (had_alerts and not has_positions)
        )
        if source.held[topics.AGGREGATES][0]:
            log.info("building the view from Kafka")
        _erase(redis, source.namespace)
        redis.write("SET", redis.keys.deployment, msgspec.json.encode(source.deployment))
        Events(redis).add("reset", {})
        resume = fresh
    for name, partitions in source.held.items():
        offsets = resume.offsets.setdefault(name, {})
        if name == topics.ALERTS:
            # Read again from there, to learn where the alerts that still wait are.
            offsets[0] = min([offsets.get(0, 0), *delivered_to])
        for partition, held in partitions.items():
            # Only the latest status matters.
            first = max(held.start, held.stop - 1) if name == topics.STATUS else held.start
            offsets[partition] = min(max(offsets.get(partition, 0), first), held.stop)
    return resume


def _has_older_view(redis: RedisWriter, source: KafkaSource) -> bool:
    return bool(
        redis.read("exists", *(Keys(source.namespace, v).resume for v in range(1, VERSION)))
    )


def _erase(redis: RedisWriter, namespace: str) -> None:
    """Remove the view, but for the messages that receivers lack, of any version of it."""
    keys = [Keys(namespace, version).outbox for version in range(1, VERSION + 1)]
    unsent = [message for key in keys for message in Outbox(redis, key).take()]
    redis.erase()
    outbox = Outbox(redis, redis.keys.outbox)
    for message in unsent:
        if message.target not in WRITTEN:
            outbox.add(message)
    redis.commit()
