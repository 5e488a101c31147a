"""A stack on this machine: whichever servers are missing, and any roles."""

import argparse
import logging
import signal
import sys
import tempfile
import threading
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

from hushmeter.kafka.connection import Connection, KafkaSecurity
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.stack.children import Child, Children, stop_together
from hushmeter_cli.stack.data_folder import DataFolder
from hushmeter_cli.stack.kafka import ApacheKafka, LiteKafka
from hushmeter_cli.stack.kafka_install import KafkaUnavailable, find_kafka
from hushmeter_cli.stack.redis import LocalRedis

_SERVERS = ("kafka", "redis")
_NEVER_FINISH = (*_SERVERS, "worker", "monitor", "serve")

log = logging.getLogger(__name__)


def add_broker_flag(parser: argparse.ArgumentParser) -> None:
    """Give `parser` `--broker`."""
    parser.add_argument(
        "--broker",
        choices=("auto", "apache", "lite"),
        default="auto",
        help="the Kafka to start if --kafka is not given: apache needs Java 17, and Maven or "
        "KAFKA_HOME; lite is for throwaway runs (default: auto, apache if it can run)",
    )


class LocalStack:
    """A context manager that starts the servers that `connection` lacks, and ends all it started.

    With a `data_dir`, the data lasts and processes are asked to stop; without, they are killed and
    their temporary folder is deleted. Within the block SIGTERM acts as Ctrl-C, unless it already
    has a handler. `kafka_nodes` and `kafka_settings` are for `ApacheKafka`.
    """

    folder: DataFolder
    children: Children

    def __init__(
        self,
        connection: Connection,
        broker: str = "auto",
        data_dir: Path | None = None,
        *,
        kafka_nodes: int = 1,
        kafka_settings: Mapping[str, object] | None = None,
    ) -> None:
        self.connection = connection
        # Once entered: "apache", "lite" or "external".
        self.broker = "external" if connection.kafka else broker
        self.kafka: ApacheKafka | LiteKafka | None = None
        self.redis: LocalRedis | None = None
        self._data_dir = data_dir
        self._kafka_nodes, self._kafka_settings = kafka_nodes, kafka_settings

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            _interrupt_on_sigterm(undo)
            path = self._data_dir or Path(
                undo.enter_context(tempfile.TemporaryDirectory(prefix="hushmeter-"))
            )
            self.folder = DataFolder(path)
            undo.callback(self.folder.close)
            temporary = self.folder.endpoints_path if self._data_dir else self.folder.path
            self.children = Children(self.folder.subfolder("logs"), [temporary], [self.folder.lock])
            undo.callback(self.children.close)
            self._start_servers()
            if self._data_dir:
                undo.callback(self._stop_in_order)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._undo.close()

    def start_role(
        self, name: str, *flags: str, environment: Mapping[str, str] | None = None
    ) -> Child:
        """Run `hushmeter NAME FLAGS` against this stack's servers.

        It sees no settings but `flags` and `environment`, and runs in the log folder, so paths
        must be absolute. Secrets belong in `environment`.
        """
        command = [sys.executable, "-P", "-m", "hushmeter_cli", name, *flags]
        settings = {**connection_environment(self.connection), **(environment or {})}
        # A role's arrays are small, and idle BLAS threads cost start-up time.
        return self.children.start(name, command, {"OPENBLAS_NUM_THREADS": "1", **settings})

    def check(self) -> None:
        """Raise, with the end of its log, if a child has died without being told to."""
        for child in self.children.all:
            if child.running or child.dismissed:
                continue
            if child.status != 0 or child.role in _NEVER_FINISH:
                raise child.failure()

    def pids(self) -> dict[str, list[int]]:
        """The running children's ids by role: `kafka`, `redis`, `worker` and so on."""
        pids: dict[str, list[int]] = {}
        for child in self.children.all:
            if child.running:
                pids.setdefault(child.role, []).append(child.pid)
        return pids

    def _start_servers(self) -> None:
        if not self.connection.kafka:
            self.kafka = self._start_kafka()
            self.connection = replace(
                self.connection, kafka=self.kafka.address, kafka_security=KafkaSecurity()
            )
        if not self.connection.redis:
            self.redis = redis = LocalRedis(self.folder, self.children)
            self.connection = replace(
                self.connection, redis=redis.url, redis_password=redis.password, redis_ca_file=None
            )
        for server in (self.redis, self.kafka):
            if server:
                server.wait_ready()

    def _start_kafka(self) -> ApacheKafka | LiteKafka:
        why = ""
        if self.broker != "lite":
            try:
                install = find_kafka(self.children)
            except KafkaUnavailable as error:
                if self.broker == "apache" or self._kafka_nodes > 1:
                    raise
                why = f"; Apache Kafka cannot run here, because {error.cause}"
            else:
                self.broker = "apache"
                return ApacheKafka(
                    install, self.folder, self.children, self._kafka_nodes, self._kafka_settings
                )
        log.warning("using the lite broker, which is only for throwaway runs%s", why)
        self.broker = "lite"
        return LiteKafka(self.folder, self.children)

    def _stop_in_order(self) -> None:
        """Stop the roles first, since they need the servers for their last checkpoint."""
        self.folder.endpoints_path.unlink(missing_ok=True)
        stop_together([child for child in self.children.all if child.role not in _SERVERS])
        stop_together([child for child in self.children.all if child.role in _SERVERS])


def _interrupt_on_sigterm(undo: ExitStack) -> None:
    on_main_thread = threading.current_thread() is threading.main_thread()
    if on_main_thread and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        undo.callback(signal.signal, signal.SIGTERM, signal.SIG_DFL)
