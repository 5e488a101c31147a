"""Kafka on loopback: an Apache Kafka cluster in KRaft mode, or the lite broker."""

import base64
import uuid
from collections.abc import Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path

from hushmeter.errors import ServerError
from hushmeter.kafka.clients import admin_client
from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.children import Children
from hushmeter_cli.stack.data_folder import DataFolder
from hushmeter_cli.stack.kafka_install import KafkaInstall
from hushmeter_cli.stack.ports import LOOPBACK, is_listening

_JVM_OPTIONS = (
    # Records pass through the page cache, so the heap holds little and a simple collector does.
    "-Xms192m",
    "-Xmn96m",
    "-Xmx1g",
    "-XX:+UseSerialGC",
    "-XX:+ExitOnOutOfMemoryError",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd HH:mm:ss",
)
_SETTINGS: dict[str, object] = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 2,
    # Ten years. By default a group forgets its place after a week's stop.
    "offsets.retention.minutes": 5_256_000,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    # Frequent heartbeats shorten a broker's start. A short session replaces a dead one sooner.
    "broker.heartbeat.interval.ms": 250,
    "broker.session.timeout.ms": 6000,
    # The default takes 128 MB of heap; this one holds 600,000 keys a pass.
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "num.network.threads": 2,
    "num.io.threads": 4,
    "socket.send.buffer.bytes": -1,
    "socket.receive.buffer.bytes": -1,
}


class ApacheKafka:
    """A local Kafka cluster. Each node is a broker and a controller, so three can lose one.

    `settings` are added to each node's, and its `listeners` to the two that every node has.
    """

    def __init__(
        self,
        install: KafkaInstall,
        folder: DataFolder,
        children: Children,
        nodes: int = 1,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self._ports = [folder.port(f"kafka-{i}") for i in range(nodes)]
        self.address = ",".join(f"{LOOPBACK}:{port}" for port in self._ports)
        controllers = [f"{LOOPBACK}:{folder.port(f'controller-{i}')}" for i in range(nodes)]
        replicas = min(3, nodes)
        shared = _SETTINGS | {
            "controller.quorum.voters": ",".join(f"{i}@{at}" for i, at in enumerate(controllers)),
            "default.replication.factor": replicas,
            "offsets.topic.replication.factor": replicas,
            "transaction.state.log.replication.factor": replicas,
            "transaction.state.log.min.isr": max(1, replicas - 1),
            **(settings or {}),
        }
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self.nodes = []
        for i, port in enumerate(self._ports):
            home = folder.subfolder(f"kafka-{i}")
            listeners = [f"PLAINTEXT://{LOOPBACK}:{port}", f"CONTROLLER://{controllers[i]}"]
            if "listeners" in shared:
                listeners.append(str(shared["listeners"]))
            # Relative to the log folder, where children run: Kafka would split a path at commas.
            own = {
                "node.id": i,
                "listeners": ",".join(listeners),
                "log.dirs": f"../{home.name}/data",
            }
            _write_properties(home / "server.properties", shared | own)
            _format(home / "data", cluster_id, i)
            main = [f"-Djava.io.tmpdir={home}", "kafka.Kafka", str(home / "server.properties")]
            self.nodes.append(children.start("kafka", install.command(*_JVM_OPTIONS, *main)))

    def wait_ready(self) -> None:
        """Wait until every running node serves clients."""
        running = [i for i, node in enumerate(self.nodes) if not node.dismissed]
        for i in running:
            self.nodes[i].wait_until(partial(_lists_brokers, self._ports[i], len(running)))

    def kill(self, i: int) -> None:
        """End node `i`, counted from 0, with SIGKILL."""
        self.nodes[i].kill()

    def start(self, i: int, *, wait: bool = True) -> None:
        """Start node `i` again, on its ports and data."""
        if not self.nodes[i].running:
            self.nodes[i].start()
        if wait:
            self.wait_ready()


class LiteKafka:
    """The lite broker, noida-db, which holds everything in memory and serves one worker."""

    def __init__(self, folder: DataFolder, children: Children) -> None:
        self._port = folder.port("kafka-0")
        self.address = f"{LOOPBACK}:{self._port}"
        program = files("noida_db") / "noida-db"
        where = ["--host", LOOPBACK, "--kafka-port", str(self._port)]
        data = ["--data-dir", str(folder.subfolder("lite"))]
        self._node = children.start(
            "kafka", [str(program), "start", "--only", "kafka", *where, *data]
        )

    def wait_ready(self) -> None:
        """Wait until it serves clients."""
        self._node.wait_until(lambda: is_listening(self._port))


def _lists_brokers(port: int, count: int) -> bool:
    if not is_listening(port):
        return False
    try:
        with admin_client(Connection(f"{LOOPBACK}:{port}")) as admin:
            brokers = admin.describe_cluster()["brokers"]
    except ServerError:
        return False
    return sum(not broker.get("is_fenced") for broker in brokers) >= count


def _format(data: Path, cluster_id: str, node_id: int) -> None:
    """Write the one file that a node needs to start; Kafka's own tool takes 2 s to do it."""
    meta = data / "meta.properties"
    if not meta.exists():
        data.mkdir(exist_ok=True)
        _write_properties(meta, {"version": 1, "cluster.id": cluster_id, "node.id": node_id})


def _write_properties(path: Path, properties: Mapping[str, object]) -> None:
    draft = path.with_suffix(".tmp")
    draft.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
    draft.replace(path)
