"""Patches to Faust's restore of tables. Like `faust_patches`, they depend on its exact version."""

from typing import Any

from faust.tables import TableManager
from faust.tables.recovery import Recovery
from faust.types import TP


class WholeRecovery(Recovery):  # type: ignore[misc]
    """Faust's restore, made to read each changelog partition either whole or not at all.

    A rebalance in the middle of a restore discards the queued records, yet Faust calls the restore
    complete, and later goes on from after them. It also reads back all that the worker itself has
    written since the last rebalance.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Changelog partitions whose state the worker holds already.
        self.in_memory: set[TP] = set()
        self._was_interrupted = False

    def has_restored(self, tp: TP) -> bool:
        """Whether the restore that has just ended read all of this changelog partition."""
        self.flush_buffers()
        return not self._was_interrupted and self.active_remaining().get(tp, 1) <= 0

    def on_partitions_revoked(self, revoked: set[TP]) -> None:
        self._was_interrupted = True
        super().on_partitions_revoked(revoked)

    async def _build_offsets(self, consumer: Any, tps: set[TP], offsets: Any, title: str) -> None:
        if offsets is self.active_offsets:
            self._was_interrupted = False
            # Skip to the end of a partition whose state is held. None reads one from its start.
            for tp in tps:
                offsets[tp] = self.active_highwaters.get(tp) if tp in self.in_memory else None
        await super()._build_offsets(consumer, tps, offsets, title)


class WholeRecoveryTables(TableManager):  # type: ignore[misc]
    """Faust's table manager, with a `WholeRecovery`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._recovery = WholeRecovery(self.app, self, beacon=self.beacon, loop=self.loop)
        get = self.changelog_queue.get

        async def get_current() -> Any:
            # A record left from before a rebalance would make the restore skip those before it.
            while (event := await get()).message.generation_id != self.app.consumer_generation_id:
                pass
            return event

        self.changelog_queue.get = get_current

    def apply_most(self, tp: TP, records: list[Any]) -> list[Any]:
        """Apply fetched changelog records at once, and return those left for Faust to deliver.

        Faust takes 0.2 ms over each record, and needs only the last to see how far it has come. It
        may apply that one after later ones, which at worst brings back an outdated page.
        """
        if (table := self._changelogs.get(tp.topic)) is None:
            return records
        pages = table.data.data
        for record in records[:-1]:
            if record.value is None:
                pages.pop(record.key, None)
            else:
                pages[record.key] = record.value
        return records[-1:]
