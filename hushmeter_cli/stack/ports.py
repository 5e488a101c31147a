"""Loopback ports."""

import random
import socket
from collections.abc import Collection, Iterable
from contextlib import ExitStack, closing
from itertools import chain

from hushmeter.errors import HushmeterError

LOOPBACK = "127.0.0.1"
# Below the ports that the system gives to outgoing connections, one of which could otherwise take
# a server's port while it starts or restarts.
_PORTS = range(20000, 32768)


class PortReservations:
    """Ports that no other stack will choose, until `close` or the end of this process.

    A server takes seconds to start, and its port looks free until then. So the UDP port of the same
    number is held as a lock: only one socket can have it, and it does not hinder a TCP server.
    """

    def __init__(self) -> None:
        self._locks: dict[int, socket.socket] = {}

    def reserve(self, preferred: Iterable[int] = (), taken: Collection[int] = ()) -> int:
        """The first of the `preferred` ports that is free, else any free one not among `taken`."""
        others = (port for port in random.SystemRandom().sample(_PORTS, 200) if port not in taken)
        for port in chain(preferred, others):
            if self._try_reserve(port):
                return port
        raise HushmeterError(f"found no free port on {LOOPBACK}")

    def close(self) -> None:
        """Give up every port."""
        while self._locks:
            self._locks.popitem()[1].close()

    def _try_reserve(self, port: int) -> bool:
        try:
            with ExitStack() as on_failure:
                if (lock := self._locks.get(port)) is None:
                    lock = on_failure.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                    lock.bind((LOOPBACK, port))
                socket.create_server((LOOPBACK, port)).close()
                on_failure.pop_all()
        except OSError:
            return False
        self._locks[port] = lock
        return True


def free_port(taken: Collection[int] = ()) -> int:
    """A port that is free now and not among `taken`. It is not kept reserved."""
    with closing(PortReservations()) as reservations:
        return reservations.reserve(taken=taken)


def is_listening(port: int) -> bool:
    """Whether a server accepts connections on `port`."""
    try:
        socket.create_connection((LOOPBACK, port), timeout=1).close()
    except OSError:
        return False
    return True
