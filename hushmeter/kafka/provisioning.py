"""Creating topics, and checking and updating those that exist, whoever made them.

A setting that an operator has put on a topic stays, or is refused if it would lose data. One that
the topic only inherits from the broker, or that an earlier release put there, gets today's value.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from kafka import KafkaAdminClient
from kafka.admin import ConfigResource
from kafka.errors import (
    IncompatibleBrokerVersion,
    InvalidConfigurationError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
)

from hushmeter.errors import InputError, ServerError

# Not a topic setting to Kafka, but a user may override it like one. It applies only at creation.
REPLICATION_FACTOR = "replication.factor"
_MIN_ISR = "min.insync.replicas"
_EXACT = ("cleanup.policy", "message.timestamp.type")
_RETENTION = ("retention.ms", "retention.bytes")
_READY_TIMEOUT_S = 30

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TopicSpec:
    """A topic's partitions and settings."""

    partitions: int
    configs: Mapping[str, str]
    # Values that release 1 set and `configs` has changed since.
    superseded: Mapping[str, str] = field(default_factory=dict)
    # The user's values, which win over `configs` and over what the topic has.
    overrides: Mapping[str, str] = field(default_factory=dict)
    # False where no state is tied to a partition, so that an operator may add more.
    fixed_partitions: bool = True

    @property
    def essential(self) -> dict[str, str]:
        """The settings that decide what is kept and how it is dated. The others only tune."""
        return {name: v for name, v in self.configs.items() if name in (*_EXACT, *_RETENTION)}

    def forbids(self, name: str, value: str) -> bool:
        """Whether this value of a setting would destroy state or let a sender's clock rule."""
        is_kept_forever = self.configs.get("retention.ms") == "-1"
        must_match = name in _EXACT or (name in _RETENTION and is_kept_forever)
        return must_match and value != self.configs.get(name, value)


def provision(admin: KafkaAdminClient, specs: Mapping[str, TopicSpec]) -> None:
    """Make the cluster's topics fit `specs`, which are by full name, or say why they cannot."""
    existing = set(admin.list_topics())
    missing = {topic: spec for topic, spec in specs.items() if topic not in existing}
    complete = _create(admin, missing) if missing else set()
    check_partitions(admin, specs)
    _update_settings(admin, {topic: specs[topic] for topic in specs if topic not in complete})


def _create(admin: KafkaAdminClient, specs: Mapping[str, TopicSpec]) -> set[str]:
    """Create the topics, and give those that Kafka took with all their settings."""
    brokers = _broker_count(admin)

    def attempt(topics: Mapping[str, Mapping[str, str]]) -> dict[str, tuple[int, str | None]]:
        requests = {}
        for topic, configs in topics.items():
            overrides = dict(specs[topic].overrides)
            replicas = int(overrides.pop(REPLICATION_FACTOR, min(3, brokers)))
            requests[topic] = {
                "num_partitions": specs[topic].partitions,
                "replication_factor": replicas,
                "configs": {_MIN_ISR: str(max(1, replicas - 1)), **configs, **overrides},
            }
        answer = admin.create_topics(requests, raise_errors=False)["topics"]
        return {t["name"]: (t["error_code"], t.get("error_message")) for t in answer}

    results = attempt({topic: spec.configs for topic, spec in specs.items()})
    complete = {topic for topic, (code, _) in results.items() if not code}
    # Managed services refuse some tuning. `_update_settings` then adds whatever they do allow.
    bad_setting = (PolicyViolationError.errno, InvalidConfigurationError.errno)
    if refused := [topic for topic, (code, _) in results.items() if code in bad_setting]:
        results |= attempt({topic: specs[topic].essential for topic in refused})
    for topic, (code, message) in results.items():
        # A topic that exists by now was made by another process that started with this one.
        if code not in (0, TopicAlreadyExistsError.errno):
            advice = (
                "run `hushmeter setup` with an account that may create topics"
                if code == TopicAuthorizationFailedError.errno
                else "`hushmeter setup --topic-config` overrides a setting"
            )
            cause = (message or f"error {code}").rstrip(".")
            raise ServerError(f"Kafka refused to create the topic {topic}: {cause}; {advice}")
    return complete


def _broker_count(admin: KafkaAdminClient) -> int:
    """The cluster's brokers; from Kafka 4 on, those that are down too."""
    try:
        return len(admin.describe_cluster()["brokers"])
    except KeyError:
        # kafka-python misreads the answer of the lite broker and of Kafka before 3.7.
        return len(admin._manager.cluster.brokers())


def check_partitions(admin: KafkaAdminClient, specs: Mapping[str, TopicSpec]) -> None:
    """Wait until the broker knows each topic, and refuse one with the wrong partitions."""
    deadline_s = time.monotonic() + _READY_TIMEOUT_S
    while True:
        found = {t["name"]: len(t["partitions"]) for t in admin.describe_topics(list(specs))}
        if all(found.get(topic) for topic in specs):
            break
        if time.monotonic() > deadline_s:
            raise ServerError(f"the topics were not ready after {_READY_TIMEOUT_S} s")
        time.sleep(0.05)
    for topic, spec in specs.items():
        if found[topic] < spec.partitions or (
            spec.fixed_partitions and found[topic] > spec.partitions
        ):
            raise InputError(
                f"the topic {topic} has {found[topic]} partitions, and this deployment needs "
                f"{spec.partitions}; delete the topic if it is unused, or use another --namespace"
            )


def _update_settings(admin: KafkaAdminClient, specs: Mapping[str, TopicSpec]) -> None:
    """Change the settings that are ours to change, then check the result."""
    values, changes = _plan_changes(admin, specs)
    declined = {}
    # One setting to a request, since Kafka takes or refuses a topic's changes as a whole.
    for name, by_topic in changes.items():
        for topic, refusal in _alter(admin, name, by_topic).items():
            if refusal is None:
                values[topic][name] = by_topic[topic]
                log.debug("set %s=%s on %s", name, by_topic[topic], topic)
            elif name in specs[topic].overrides:
                raise InputError(f"Kafka refused {name}={by_topic[topic]} on {topic}: {refusal}")
            elif name not in specs[topic].essential:
                declined[name] = refusal
    if unsafe := list(_unsafe_settings(specs, values)):
        more = f" (and {len(unsafe) - 1} more; see `hushmeter setup --list`)" if unsafe[1:] else ""
        raise InputError(unsafe[0] + more)
    if short := list(_short_retentions(specs, values)):
        log.warning("Kafka will delete records sooner than hushmeter asks: %s", ", ".join(short))
    for name, refusal in declined.items():
        log.info("going on without the topic setting %s, which only tunes: %s", name, refusal)


def _plan_changes(
    admin: KafkaAdminClient, specs: Mapping[str, TopicSpec]
) -> tuple[dict[str, dict[str, str]], dict[str, dict[str, str]]]:
    """The present values by topic and setting, and the values to set by setting and topic."""
    resources = [ConfigResource("TOPIC", topic) for topic in specs]
    described = admin.describe_configs(resources, config_filter="all")["topic"] if specs else {}
    values: dict[str, dict[str, str]] = {}
    changes: dict[str, dict[str, str]] = defaultdict(dict)
    for topic, spec in specs.items():
        # Empty for an account that may not read settings, which then checks and changes none.
        present = described.get(topic, {})
        values[topic] = {name: config["value"] for name, config in present.items()}
        for name, wanted in {**spec.configs, **spec.overrides}.items():
            value = values[topic].get(name)
            if value == wanted or name == REPLICATION_FACTOR:
                continue
            if name in spec.overrides:
                changes[name][topic] = wanted
            elif value is not None:
                is_inherited = present[name]["config_source"] != "DYNAMIC_TOPIC_CONFIG"
                # A broker's default that keeps records for longer may be what the operator wants.
                is_enough = name in _RETENTION and not _is_shorter(value, wanted)
                if (is_inherited and not is_enough) or value == spec.superseded.get(name):
                    changes[name][topic] = wanted
    return values, changes


def _alter(admin: KafkaAdminClient, name: str, values: Mapping[str, str]) -> dict[str, str | None]:
    """Set one setting on several topics. Give each topic's reason for refusing, or None."""
    resources = [ConfigResource("TOPIC", topic, {name: value}) for topic, value in values.items()]
    try:
        answers = admin.alter_configs(resources, raise_on_unknown=False, incremental=True)["topic"]
    except IncompatibleBrokerVersion:
        return dict.fromkeys(values, "this broker cannot change a topic's settings")
    return {topic: None if answer == "OK" else answer for topic, answer in answers.items()}


def _unsafe_settings(
    specs: Mapping[str, TopicSpec], values: Mapping[str, Mapping[str, str]]
) -> Iterator[str]:
    for topic, spec in specs.items():
        for name, wanted in spec.essential.items():
            if spec.forbids(name, value := values[topic].get(name, wanted)):
                yield (
                    f"the topic {topic} has {name}={value}, which could lose data; "
                    f"set it to {wanted}"
                )


def _short_retentions(
    specs: Mapping[str, TopicSpec], values: Mapping[str, Mapping[str, str]]
) -> Iterator[str]:
    for topic, spec in specs.items():
        for name in _RETENTION:
            value, wanted = values[topic].get(name), spec.configs.get(name)
            if value and wanted and _is_shorter(value, wanted):
                yield f"{topic} has {name}={value}, not {wanted}"


def _is_shorter(retention: str, wanted: str) -> bool:
    """Compare two retention limits, of which a negative one means no limit."""
    return int(retention) >= 0 and (int(wanted) < 0 or int(retention) < int(wanted))
