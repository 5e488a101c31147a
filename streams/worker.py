"""A worker process: the Faust app, in charge of a JSON gateway. It ends on any unexpected error."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine, Mapping
from typing import Any

from faust.types import TP

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError
from hushmeter.kafka import topics
from hushmeter.kafka.connection import Connection
from streams.agents import declare_agents
from streams.gateway.process import GatewayProcess
from streams.runtime.faust_patches import App
from streams.runtime.output_queue import OutputQueue
from streams.runtime.partition_task import TaskContext
from streams.runtime.rereader import Rereader
from streams.runtime.schedule import Save
from streams.runtime.task_manager import TaskManager
from streams.runtime.upgrade import wait_for_release_1_to_leave

_STUCK_REBALANCE_S = 40
_STOP_TIMEOUT_S = 8


class Worker:
    """One member of the workers' group. Create it inside a running event loop, then await `run`."""

    def __init__(
        self,
        connection: Connection,
        deployment: Deployment,
        gateway: GatewayProcess,
        accept_lost_input: bool = False,
        limits: Mapping[str, int] | None = None,
    ) -> None:
        self._connection = connection
        self._app = App(connection)
        self._rereader = Rereader(connection)
        output = OutputQueue(self._app.producer, connection)
        context = TaskContext(connection, deployment, output, limits or {})
        self._gateway = gateway
        self._tasks = TaskManager(self._app, context, self._rereader, self._end, accept_lost_input)
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        declare_agents(self._app, self._tasks, deployment.partitions)

    async def run(self) -> None:
        """Work until SIGINT or SIGTERM. Any unexpected error is raised, with nothing committed."""
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self._end)
        await self._rereader.start()
        jobs = (
            self._start_app_then_gateway(),
            self._tasks.send_outputs(),
            self._tasks.watch_inputs(lambda: self._gateway.joined),
            self._tasks.save_states(),
            self._supervise(),
        )
        running = [asyncio.create_task(self._end_on_error(job)) for job in jobs]
        await self._ended
        running[0].cancel()
        # Nothing is lost if this times out: the next owner only takes longer to catch up.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_STOP_TIMEOUT_S):
                await self._tasks.save(Save.CHECKPOINT)
                await self._gateway.stop()
                await self._app.stop()

    async def _start_app_then_gateway(self) -> None:
        await asyncio.to_thread(wait_for_release_1_to_leave, self._connection)
        await self._app.start()
        await self._gateway.run()

    async def _supervise(self) -> None:
        """End the worker if Faust has crashed, or hangs in a rebalance while Kafka answers."""
        app, partials = self._app, (self._connection.topic(topics.PARTIALS), 0)
        stuck_s = 0
        restored: dict[TP, int] = {}
        while True:
            await asyncio.sleep(1)
            if app.crashed:
                raise HushmeterError(f"Faust stopped: {app.crash_reason!r}")
            before, restored = restored, dict(app.tables.recovery.active_offsets)
            stuck = app.rebalancing and before == restored and await self._rereader.ends([partials])
            stuck_s = stuck_s + 1 if stuck else 0
            if stuck_s > _STUCK_REBALANCE_S:
                raise HushmeterError(f"a rebalance made no progress for {_STUCK_REBALANCE_S} s")

    async def _end_on_error(self, job: Coroutine[Any, Any, None]) -> None:
        try:
            await job
        except Exception as error:
            self._end(error)

    def _end(self, error: Exception | None = None) -> None:
        # Nothing may be sent or saved from a state that an error may have left half changed.
        self._tasks.stop(discard=error is not None)
        if self._ended.done():
            return
        if error is None:
            self._ended.set_result(None)
        else:
            self._ended.set_exception(error)
