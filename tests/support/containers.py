"""Kafka and Redis from testcontainers, for machines with a Docker engine."""

from contextlib import closing, contextmanager
from functools import cache

from hushmeter_cli.stack.kafka_install import KAFKA_VERSION
from hushmeter_cli.stack.ports import LOOPBACK, free_port

KAFKA_IMAGE = f"apache/kafka:{KAFKA_VERSION}"
REDIS_IMAGE = "redis:7.4"


@cache
def docker_answers():
    import docker

    try:
        with closing(docker.from_env(timeout=3)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


def kafka_environment(port):
    """The image's settings for one node that clients reach at `port`, inside and outside."""
    return {
        "KAFKA_NODE_ID": "1",
        "KAFKA_PROCESS_ROLES": "broker,controller",
        "KAFKA_LISTENERS": f"PLAINTEXT://:{port},CONTROLLER://localhost:9093",
        "KAFKA_ADVERTISED_LISTENERS": f"PLAINTEXT://{LOOPBACK}:{port}",
        "KAFKA_CONTROLLER_LISTENER_NAMES": "CONTROLLER",
        "KAFKA_CONTROLLER_QUORUM_VOTERS": "1@localhost:9093",
        "KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR": "1",
        "KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS": "2",
        "KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR": "1",
        "KAFKA_TRANSACTION_STATE_LOG_MIN_ISR": "1",
        "KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS": "1",
        "KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS": "0",
        "KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS": "1000",
        "KAFKA_AUTO_CREATE_TOPICS_ENABLE": "false",
    }


@contextmanager
def kafka_container():
    port = free_port()
    with _container(KAFKA_IMAGE, port, port, "Kafka Server started", kafka_environment(port)):
        yield f"{LOOPBACK}:{port}"


@contextmanager
def redis_container():
    port = free_port()
    with _container(REDIS_IMAGE, 6379, port, "Ready to accept connections", {}):
        yield f"redis://{LOOPBACK}:{port}"


def _container(image, inner_port, port, ready_line, environment):
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    container = DockerContainer(image, env=environment)
    # `with_bind_ports` takes no address, and would publish the port on every interface.
    container.ports[str(inner_port)] = (LOOPBACK, port)
    return container.waiting_for(LogMessageWaitStrategy(ready_line))
