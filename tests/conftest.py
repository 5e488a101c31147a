"""Real servers for the tests: from settings, else in containers, else from the local stack."""

import os
import secrets
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest
import redis

from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import delete_deployment
from hushmeter_cli.stack.kafka_install import KafkaUnavailable
from hushmeter_cli.stack.local import LocalStack
from tests.support.containers import docker_answers, kafka_container, redis_container

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure():
    """Keep the developer's own settings away from the commands under test."""
    for name in list(os.environ):
        if name.startswith("HUSHMETER_") and not name.startswith("HUSHMETER_TEST_"):
            del os.environ[name]
    # Each process that a test starts would spend CPU time on threads that small arrays never use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Test brokers are short-lived, so Java's optimising compiler costs more than it saves.
    os.environ.setdefault("JDK_JAVA_OPTIONS", "-XX:TieredStopAtLevel=1")


@pytest.fixture(scope="session")
def redis_server():
    """A connection to a Redis alone, which the whole session shares. It needs no Java."""
    url = os.environ.get("HUSHMETER_TEST_REDIS", "")
    with ExitStack() as running:
        if not url and docker_answers():
            url = running.enter_context(redis_container())
        # A stack that is told where Kafka is starts none. Nothing connects to this address.
        stack = running.enter_context(LocalStack(Connection("127.0.0.1:1", url)))
        yield replace(stack.connection, kafka="")


@pytest.fixture(scope="session")
def servers(redis_server):
    """A connection to Apache Kafka and Redis, which the whole session shares."""
    kafka = os.environ.get("HUSHMETER_TEST_KAFKA", "")
    with ExitStack() as running:
        if not kafka and docker_answers():
            kafka = running.enter_context(kafka_container())
        try:
            stack = running.enter_context(LocalStack(replace(redis_server, kafka=kafka), "apache"))
        except KafkaUnavailable as error:
            if os.environ.get("CI"):
                raise
            pytest.skip(str(error))
        yield stack.connection


@pytest.fixture
def redis_connection(redis_server):
    """Redis alone, with a fresh namespace whose keys are deleted afterwards.

    Redis has a password: open it with `Redis.from_url(**connection.redis_options())`, and give a
    subprocess `hushmeter_cli.flags.servers.connection_environment(connection)`.
    """
    fresh = replace(redis_server, namespace=f"test-{secrets.token_hex(6)}")
    yield fresh
    with redis.Redis.from_url(**fresh.redis_options()) as client:
        if keys := list(client.scan_iter(f"{fresh.namespace}*", count=10_000)):
            client.unlink(*keys)


@pytest.fixture
def connection(servers, redis_connection):
    """Kafka and Redis, with a fresh namespace whose topics and keys are deleted afterwards."""
    fresh = replace(servers, namespace=redis_connection.namespace)
    yield fresh
    delete_deployment(fresh)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real meter data beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs real meter data in ../shared/data")
    return SHARED_DATA
