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


@pytest.fixture(scope="session")
def servers():
    """A connection to Apache Kafka and Redis, which the whole session shares."""
    kafka = os.environ.get("HUSHMETER_TEST_KAFKA", "")
    redis_url = os.environ.get("HUSHMETER_TEST_REDIS", "")
    with ExitStack() as running:
        if not (kafka and redis_url) and docker_answers():
            kafka = kafka or running.enter_context(kafka_container())
            redis_url = redis_url or running.enter_context(redis_container())
        try:
            stack = running.enter_context(LocalStack(Connection(kafka, redis_url), "apache"))
        except KafkaUnavailable as error:
            if os.environ.get("CI"):
                raise
            pytest.skip(str(error))
        yield stack.connection


@pytest.fixture
def connection(servers):
    """The servers with a fresh namespace, whose topics and keys are deleted afterwards.

    Redis has a password: open it with `Redis.from_url(**connection.redis_options())`, and give a
    subprocess `hushmeter_cli.flags.servers.connection_environment(connection)`.
    """
    fresh = replace(servers, namespace=f"test-{secrets.token_hex(6)}")
    yield fresh
    delete_deployment(fresh)
    with redis.Redis.from_url(**fresh.redis_options()) as client:
        if keys := list(client.scan_iter(f"{fresh.namespace}*", count=10_000)):
            client.unlink(*keys)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real meter data beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs real meter data in ../shared/data")
    return SHARED_DATA
