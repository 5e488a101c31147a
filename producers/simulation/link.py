"""The fleet's link to the utility, which a load test can cut."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial

from producers.publish.framer import Noisy, Present
from producers.publish.sinks import Sink
from producers.publish.transit import LooseReadings


class Link:
    """A sink that keeps readings back while it is down, and otherwise passes them on."""

    def __init__(self, sink: Sink) -> None:
        self._sink, self.is_down = sink, False
        self.one_to_a_record, self.bytes_sent = sink.one_to_a_record, 0
        self.backlog: deque[Callable[[], None]] = deque()

    def send(self, first_step: int, noisy: Noisy, present: Present) -> None:
        self._pass_on(partial(self._sink.send, first_step, noisy, present))

    def send_loose(self, loose: LooseReadings) -> None:
        self._pass_on(partial(self._sink.send_loose, loose))

    def confirm(self) -> None:
        self._sink.confirm()

    def upload(self, until_s: float) -> None:
        """Send some of the backlog, oldest first, and go on until that wall time."""
        while self.backlog and not self.is_down:
            self.backlog.popleft()()
            if time.time() >= until_s:
                return

    def _pass_on(self, send: Callable[[], None]) -> None:
        if self.is_down:
            self.backlog.append(send)
        else:
            send()
