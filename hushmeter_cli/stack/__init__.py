"""Servers and roles as child processes on this machine."""

from hushmeter_cli.stack.kafka_install import KafkaUnavailable
from hushmeter_cli.stack.local import LocalStack, add_broker_flag

__all__ = ["KafkaUnavailable", "LocalStack", "add_broker_flag"]
