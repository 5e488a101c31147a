"""The real monitor on a real Redis, fed records with no broker, and the real server over it."""

import asyncio
import json
import shutil
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from email.message import Message
from http.client import HTTPConnection
from pathlib import Path
from tempfile import NamedTemporaryFile

import msgspec
import numpy as np
from aiohttp import web

from hushmeter.deployment import Deployment
from hushmeter.ids import FLEET, encode_ids, hash_ids, partition_of
from hushmeter.kafka import topics
from hushmeter.units import parse_time_s
from hushmeter.wire.energy_page import EnergyPage
from hushmeter.wire.messages import ShardStatus, Status, Windows
from hushmeter.wire.reference import References
from services.monitor.io.records import Input, KafkaSource
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.session import Session
from services.monitor.settings import MonitorSettings
from services.view.reader import View
from services.web.address import Address
from services.web.api import Api
from services.web.server import make_app

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# Without these, Chromium calls its maker's servers.
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
START_S = parse_time_s("2024-05-01")
INTERVAL_S = 300
SCALE_W = 1443
METERS = 100
TOKEN = "a-token-for-these-tests"
MARKUP = "<img src=x onerror=alert(1)>"


class Grid:
    """Feeders of 100 meters each, whose windows go straight to a monitor's session."""

    def __init__(self, connection, feeders=("north", "south"), feeder_file=None, **deployment):
        self.connection, self.feeders, self.steps = connection, list(feeders), 0
        self.deployment = Deployment(**deployment)
        self._random = np.random.default_rng(1)
        specs = topics.topic_specs(self.deployment)
        held = {name: dict.fromkeys(range(s.partitions), range(0)) for name, s in specs.items()}
        self._store = RedisWriter(connection)
        assert self._store.lead()
        source = KafkaSource(connection.namespace, self.deployment, 0, held)
        self._file = NamedTemporaryFile("w", suffix=".toml", buffering=1)  # noqa: SIM115
        print(feeder_file or "", file=self._file)
        settings = MonitorSettings(feeder_file=Path(self._file.name))
        self._session = Session(self._store, source, settings, time.time)
        self._send()

    def close(self):
        self._store.close()
        self._file.close()

    def advance(self, steps, *, extra_kw=0, reference=True):
        """Add windows. `extra_kw` is an error beyond noise, on the first feeder."""
        time_s = START_S + INTERVAL_S * np.arange(self.steps, self.steps + steps)
        self.steps += steps
        shape = steps, len(self.feeders)
        true = np.broadcast_to(60_000 + 30_000 * np.sin(time_s / 13_751)[:, None], shape).round()
        noisy = true + self._random.normal(0, SCALE_W * (2 * METERS) ** 0.5, shape).round()
        noisy[:, 0] += 1000 * extra_kw
        true, noisy, meters = (
            np.column_stack([part, part.sum(axis=1)]).ravel().astype(np.int64)
            for part in (true, noisy, np.full(shape, METERS))
        )
        names = [*self.feeders, FLEET] * steps
        times, ones = time_s.repeat(len(self.feeders) + 1), np.ones_like(meters)
        windows = Windows(
            names, times, ones, meters, noisy, meters * SCALE_W**2, ones * SCALE_W, ones
        )
        references = References(names, times, true, meters, ones).encode() if reference else []
        self._send(
            *((topics.REFERENCE, value) for value in references),
            *((topics.AGGREGATES, value) for value in windows.encode()),
            (topics.STATUS, self._status()),
        )

    def bill(self, meter, period="2024-05", readings=12, watts=1000):
        """Give a meter a steady load. Each meter must fall in a partition of its own."""
        ids = encode_ids([meter])
        partition = int(partition_of(hash_ids(ids), self.deployment.partitions)[0])
        sums = (np.array([[readings * each]]) for each in (1, watts, SCALE_W**2))
        page = EnergyPage(partition, 0, period, 1, False, ids, *sums)
        self._send((topics.ENERGY, page.encode()))

    def refuse_a_record(self):
        self._send((topics.REFERENCE, b"not JSON"))
        messages = self._session.outbox.take()
        self._send(*((one.target, one.body) for one in messages if one.target == topics.REJECTED))

    def _status(self):
        now_ms, meters = int(time.time() * 1000), METERS * len(self.feeders)
        shard = ShardStatus(0, 0, 0, 7, now_ms, meters, meters * self.steps, duplicates=3)
        clock_s = START_S + INTERVAL_S * (self.steps - 1)
        return msgspec.json.encode(Status(1, now_ms, clock_s, 0, 2, 5, [shard]))

    def _send(self, *records):
        offsets = self._session.offsets
        self._session.step(
            [
                Input(topic, 0, offsets[topic][0] + place, 0, value)
                for place, (topic, value) in enumerate(records)
            ]
        )


@dataclass
class Reply:
    status: int
    headers: Message
    text: str

    @property
    def json(self):
        return json.loads(self.text)


@dataclass
class Site:
    """A running server. Its clock is `ahead_s` ahead of the monitor's."""

    port: int = 0
    app: web.Application | None = None
    ahead_s: float = 0

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    @contextmanager
    def open(self, path, headers=None, method="GET"):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=20)) as connection:
            connection.request(method, path, headers=headers or {})
            with connection.getresponse() as response:
                yield response

    def get(self, path, headers=None, method="GET"):
        """The reply, without its body if that has no end."""
        with self.open(path, headers, method) as response:
            endless = response.headers["Content-Type"] == "text/event-stream"
            text = "" if endless else response.read().decode()
            return Reply(response.status, response.headers, text)


@contextmanager
def serving(connection, **address):
    """Serve on a free loopback port, from a thread."""
    site, address = Site(), replace(Address(**address), port=0)
    loop = asyncio.new_event_loop()
    with closing(View(connection)) as view, address.listen() as listener, closing(loop):
        site.app = make_app(Api(view, lambda: time.time() + site.ahead_s), address)
        site.port = listener.getsockname()[1]
        runner = web.AppRunner(site.app)
        thread = threading.Thread(target=loop.run_forever)
        thread.start()

        def call(coroutine):
            asyncio.run_coroutine_threadsafe(coroutine, loop).result()

        try:
            call(runner.setup())
            call(web.SockSite(runner, listener).start())
            yield site
        finally:
            call(runner.cleanup())
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
