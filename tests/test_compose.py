"""What can be checked of the containers quickly and with no engine."""

import argparse
import importlib
import re

import pytest

from hushmeter_cli.settings import parse_settings
from tests.support.compose import ROOT, compose_services
from tests.support.containers import KAFKA_IMAGE, REDIS_IMAGE, kafka_environment


@pytest.fixture(scope="module")
def services():
    return compose_services("--profile", "mqtt")


def test_ports_are_published_on_loopback_only_and_workers_can_be_scaled(services):
    published = {name: service["ports"] for name, service in services.items() if "ports" in service}
    assert published == {
        "kafka": ["127.0.0.1:9092:9092/tcp"],
        "dashboard": ["127.0.0.1:8470:8470/tcp"],
        "mosquitto": ["127.0.0.1:8883:8883/tcp"],
    }
    assert "container_name" not in services["worker"]


def test_the_images_are_those_of_the_tests_and_ours_is_not_root(services):
    assert (services["kafka"]["image"], services["redis"]["image"]) == (KAFKA_IMAGE, REDIS_IMAGE)
    assert re.findall(r"(?m)^USER (\S+)", (ROOT / "Dockerfile").read_text()) == [
        services["redis"]["user"]
    ]


@pytest.mark.parametrize("name", ["worker", "monitor", "dashboard", "simulator", "bridge"])
def test_each_role_knows_its_flags_and_variables(services, name):
    _, command, *flags = services[name]["command"]
    parser = argparse.ArgumentParser()
    importlib.import_module(f"hushmeter_cli.commands.{command}").add_arguments(parser)
    known = {f"HUSHMETER_{setting.upper()}" for setting in vars(parse_settings(parser, flags))}
    assert set(services[name]["environment"]) <= known


def test_the_tests_broker_has_the_same_replication_as_that_of_compose(services):
    def replication(environment):
        return {k: v for k, v in environment.items() if k.endswith(("_FACTOR", "_MIN_ISR"))}

    assert replication(kafka_environment(1)) == replication(services["kafka"]["environment"])
