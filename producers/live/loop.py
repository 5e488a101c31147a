"""The live meter's main loop: read, store, send."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from hushmeter.errors import InputError
from producers.live.home import Home
from producers.live.means import IntervalMeans
from producers.live.spool import Spool

_log = logging.getLogger(__name__)

Item = TypeVar("Item")


def serve(
    batches: Iterable[Sequence[Item]],
    means: IntervalMeans[Item],
    home: Home,
    send: Callable[[], None],
) -> bool:
    """Work until the input ends (True) or the process is told to stop (False)."""
    stop = threading.Event()
    before = signal.signal(signal.SIGTERM, lambda *_: stop.set())
    try:
        for items in batches:
            home.store(means.take(items, time.time()), means.checkpoint(), means.take_guesses())
            send()
            if stop.is_set():
                # The open interval is left for the next start, whose samples may complete it.
                return False
    finally:
        signal.signal(signal.SIGTERM, before)
    home.store(means.finish(), means.checkpoint(), means.take_guesses())
    _log.info("%d lines gave %d readings; %d skipped", means.items, home.readings, means.skipped)
    if means.skipped and not home.readings:
        raise InputError(f"none of {means.items:,} lines could be used; each must be time,value")
    return True


def print_unsent(spool: Spool) -> None:
    """Send what waits to standard output."""
    while batch := spool.unsent(1000):
        print(*(message.decode() for message in batch.values()), sep="\n", flush=True)
        spool.mark_sent(batch)
