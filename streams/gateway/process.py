"""The gateway's own process. Reading JSON is half of a worker's work, so it gets a second core.

The two talk through a pipe. The worker says when to start and to stop, and the gateway says whether
it has joined its group, or why it has failed. Either ends when the other's end of the pipe closes.
"""

import asyncio
import multiprocessing
import os
import signal
import traceback
from multiprocessing.connection import Connection as Pipe
from typing import NoReturn

from aiokafka.errors import KafkaError

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.kafka.connection import Connection
from streams.gateway.service import Gateway
from streams.runtime.faust_patches import App
from streams.runtime.output_queue import OutputQueue
from streams.runtime.partition_task import TaskContext


class GatewayProcess:
    """The worker's side. It forks, so create it before any thread or event loop."""

    def __init__(
        self, connection: Connection, deployment: Deployment, accept_lost_input: bool
    ) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self.joined = False
        if not os.fork():
            self._pipe.close()
            _be_gateway(theirs, connection, deployment, accept_lost_input)
        theirs.close()

    async def run(self) -> None:
        """Have it forward readings, until this is cancelled. Its failure is raised here."""
        self._pipe.send("start")
        while isinstance(news := await _receive(self._pipe), bool):
            self.joined = news
        raise HushmeterError(news or "the gateway's process was killed")

    async def stop(self) -> None:
        """Have it leave its group, once `run` is cancelled, and wait until it has."""
        self._pipe.send("stop")
        while await _receive(self._pipe) is not None:
            pass


def _be_gateway(
    pipe: Pipe, connection: Connection, deployment: Deployment, accept_lost_input: bool
) -> NoReturn:
    async def forward() -> None:
        producer = App(connection).producer
        context = TaskContext(connection, deployment, OutputQueue(producer, connection))
        gateway = Gateway(context, accept_lost_input, on_joined=pipe.send)

        async def start_and_run() -> None:
            await producer.start()
            await gateway.run()

        running, told = asyncio.create_task(start_and_run()), asyncio.create_task(_receive(pipe))
        await asyncio.wait([running, told], return_when=asyncio.FIRST_COMPLETED)
        if not running.cancel():
            running.result()
        elif told.result() == "stop":
            # The worker may give up waiting, and this process must not outlast it.
            leaving = asyncio.create_task(gateway.stop()), asyncio.create_task(_receive(pipe))
            await asyncio.wait(leaving, return_when=asyncio.FIRST_COMPLETED)

    # Ctrl-C reaches both processes, and the worker must take its checkpoint first.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    try:
        if pipe.recv() == "start":
            # `asyncio.run` would wait for Faust's tasks to end.
            asyncio.new_event_loop().run_until_complete(forward())
    except (EOFError, BrokenPipeError):
        pass
    except HushmeterError as error:
        pipe.send(str(error))
    except KafkaError as error:
        pipe.send(f"cannot use Kafka at {connection.kafka}: {error}")
    except Exception:
        pipe.send(f"the gateway failed:\n{traceback.format_exc()}")
    finally:
        os._exit(0)


async def _receive(pipe: Pipe) -> str | bool | None:
    """The next message, or None once the other process has ended."""
    loop, is_ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(pipe, is_ready.set)
    try:
        await is_ready.wait()
        message: str | bool = pipe.recv()
    except (EOFError, ConnectionError):
        return None
    finally:
        loop.remove_reader(pipe)
    return message
