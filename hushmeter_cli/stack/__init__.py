"""Servers and roles as child processes on this machine."""

from hushmeter_cli.ports import free_port
from hushmeter_cli.stack.children import Child
from hushmeter_cli.stack.kafka import ApacheKafka
from hushmeter_cli.stack.kafka_install import KafkaUnavailable
from hushmeter_cli.stack.local import LocalStack, add_broker_flag

__all__ = ["ApacheKafka", "Child", "KafkaUnavailable", "LocalStack", "add_broker_flag", "free_port"]
