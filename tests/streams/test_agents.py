"""The Faust app as declared, with no broker."""

import asyncio
import re
from pathlib import Path

from hushmeter.deployment import Deployment
from hushmeter.kafka.connection import Connection
from streams.worker import Worker

ROOT = Path(__file__).resolve().parents[2]


def test_the_names_that_kafka_stores_are_those_of_release_1():
    async def declared():
        app = Worker(Connection("127.0.0.1:1", namespace="n"), Deployment(), None)._app
        inputs = {name: agent.channel.get_topic_name() for name, agent in app.agents.items()}
        tables = {name: t.changelog_topic.get_topic_name() for name, t in app.tables.items()}
        return app.conf.id, inputs, tables

    assert asyncio.run(declared()) == (
        "n.workers",
        {"shards": "n.readings", "windows": "n.partials"},
        {"shards": "n.shards-changelog", "windows": "n.windows-changelog"},
    )


def test_every_file_in_the_architectures_map_exists():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "docs/architecture.md").read_text())
    assert "streams/agents.py" in paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
