"""The Faust app: two agents, each with one table.

    readings -> [sum_energy] -> partials -> [sum_windows] -> aggregates, status
                     `-> energy, rejected

An agent does not read or write its table for each record. It folds the record into NumPy arrays,
which a task holds for each partition. A checkpoint packs those arrays, with the input offset that
they are complete to, into the table: keys name pages of up to 512 KB. Faust assigns the partitions,
delivers the records, and restores the pages from the changelog when a partition changes hands.
"""

from typing import Any

from hushmeter.kafka import topics
from streams.runtime.faust_patches import App
from streams.runtime.partition_task import ShardTask, WindowTask
from streams.runtime.task_manager import TaskManager


def declare_agents(app: App, tasks: TaskManager, partitions: int) -> None:
    """Declare the topics, tables and agents. Kafka stores their names, so those cannot change."""
    readings = app.raw_topic(topics.READINGS, partitions)
    partials = app.raw_topic(topics.PARTIALS, partitions=1)

    # For each customer: energy by billing period and tariff band, and which readings are counted.
    energy_sums = app.raw_table("shards", topics.SHARD_TABLE, partitions)
    tasks.restore_from(energy_sums, ShardTask)

    # For each timestep: the demand of each feeder and of the fleet, and whether it has closed.
    aggregate_windows = app.raw_table("windows", topics.WINDOW_TABLE, partitions=1)
    tasks.restore_from(aggregate_windows, WindowTask)

    async def sum_energy(frames: Any) -> None:
        """Count each noisy reading once, towards its customer's bill: `streams.shard.state`.

        Sends the customers' sums to `energy`, refused readings to `rejected`, and sums by timestep
        and feeder to `partials`.
        """
        async for event in frames.noack().events():
            await tasks.fold(event.message)

    async def sum_windows(shard_sums: Any) -> None:
        """Add the sums of all shards into a window for each timestep: `streams.windows.state`.

        Sends a window to `aggregates` when it closes, and again when a late reading revises it.
        Sends every shard's progress to `status`.
        """
        async for event in shard_sums.noack().events():
            await tasks.fold(event.message)

    app.agent(readings, name="shards")(sum_energy)
    app.agent(partials, name="windows")(sum_windows)
