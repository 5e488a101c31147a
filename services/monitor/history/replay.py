"""Stage 2: decide what to evaluate, start from a saved state, and store what the analysis gives.

New steps and recent changes are evaluated at once. Late readings revise every feeder's past at
every step, and that past costs as much as it is long. So an older change only moves its asset's
cursor back, and a round takes all such changes in, a chunk at a time, in a share of the time.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hushmeter.deployment import Deployment
from services.monitor.analysis.block import Block
from services.monitor.analysis.coverage import ends_shortfall
from services.monitor.analysis.episodes import OPEN
from services.monitor.analysis.evaluator import Evaluator
from services.monitor.history.children import with_children
from services.monitor.history.episode_log import EpisodeLog
from services.monitor.history.inputs import NEVER, Arrivals, Inputs
from services.monitor.history.ledgers import Ledgers
from services.monitor.history.saved_states import SavedStates
from services.monitor.history.step_store import StepStore, grown
from services.monitor.history.summaries import Summaries
from services.monitor.io.redis_writer import RedisWriter
from services.monitor.network import ROOT, Network
from services.monitor.settings import MonitorSettings
from services.view.layout import CHUNK_STEPS, RESULT, Rows
from services.view.results import Int64s

# A window or a reference that is this many steps behind the other is no longer waited for.
_WAIT_STEPS = 8
# A change that may raise or end an alert is evaluated at once if it is at most this old.
_URGENT_STEPS = 2 * CHUNK_STEPS
# Assets and windows evaluated at once, which bound memory and the pause that a round makes.
_BLOCK_ASSETS, _BLOCK_CELLS = 2048, 32_768


class _Reach(NamedTuple):
    """How far each asset's history goes, in steps."""

    # Nothing more is awaited up to here, so the state after it is worth keeping.
    complete: Int64s
    # A window that has not come by here is missing.
    closed: Int64s
    # The last step to evaluate. A head end's readings may run ahead of the windows.
    end: Int64s


class Replay:
    """The results, episodes and summaries of all assets, kept in step with `inputs`.

    `clock` and `stale_step` are what an earlier monitor's had reached.
    """

    def __init__(
        self,
        redis: RedisWriter,
        network: Network,
        inputs: Inputs,
        deployment: Deployment,
        settings: MonitorSettings,
        clock: int,
        stale_step: int,
    ) -> None:
        self._network, self._inputs, self.clock = network, inputs, clock
        self._deployment = deployment
        self._kept_chunks = -(-settings.history_steps(deployment.interval_s) // CHUNK_STEPS) + 1
        self._evaluator = Evaluator(deployment, settings)
        self._states = SavedStates(redis, network, self._evaluator.state)
        self._reach = self._reach_now()
        stored_to = np.maximum(inputs.extents["last"].astype(np.int64), clock)
        self._results = StepStore(redis, network, "results", RESULT, stored_to)
        self.episodes, self.ledgers = EpisodeLog(redis, network), Ledgers(redis, network)
        self.summaries = Summaries(
            redis, network, self._evaluator.forecaster, deployment.interval_s
        )
        # Each asset's cursor is the first step whose results are out of date, or NEVER. There is a
        # set for this batch, one for the round that is under way, and one for the next round.
        self._now, self._round, self._later = np.full((3, len(network)), NEVER)
        self._round[:] = stale_step

    @property
    def stale_step(self) -> int:
        """The first step of any asset whose results may be out of date, or NEVER."""
        return int(min(cursors.min() for cursors in (self._now, self._round, self._later)))

    @property
    def in_round(self) -> bool:
        """Whether a round is under way."""
        return bool(self._round.min() != NEVER)

    def note(self, arrivals: Arrivals, new_chunks: list[int]) -> None:
        """Move the cursors for new inputs, and for the steps that the clock has now passed."""
        assets, steps, rows = arrivals
        self.clock = self._inputs.clock_after(self.clock)
        before = self._update_reach()
        age = before.complete[assets] - steps
        # Nearly all revisions add a late reading or two, and can wait.
        urgent = rows["revision"] <= 1
        revised = np.flatnonzero(~urgent & (age >= 0) & (age < _URGENT_STEPS))
        coverage, meters = self._states.recent["coverage"], rows["meters"][revised]
        urgent[revised] = ends_shortfall(coverage, assets[revised], age[revised], meters)
        at_once = (age < 0) | (urgent & (age < _URGENT_STEPS))
        np.minimum.at(self._now, assets[at_once], steps[at_once])
        np.minimum.at(self._later, assets[~at_once], steps[~at_once])

        moved = np.flatnonzero(self._reach.closed > before.closed)
        self._now[moved] = np.minimum(self._now[moved], before.closed[moved] + 1)
        if new_chunks and (first := new_chunks[0] * CHUNK_STEPS) <= before.closed[ROOT]:
            # Every asset had passed over that chunk, and is now silent in it.
            self._later[: len(self._network)] = np.minimum(self._later[: len(self._network)], first)

    def note_changed(self, assets: Int64s) -> None:
        """Have these assets, whose facts or children have changed, evaluated from their start."""
        self._inputs.spread_extents(assets)
        self._update_reach()
        self.summaries.note_moved()
        self._round[assets] = 0
        self._now[assets] = self._reach.complete[assets] // CHUNK_STEPS * CHUNK_STEPS

    def advance(self) -> None:
        """Evaluate what cannot wait, from the deepest assets up to the fleet."""
        network = self._network
        for depth in range(network.depths.max() if self._now.min() != NEVER else -1, -1, -1):
            assets = np.flatnonzero(
                (self._now[: len(network)] != NEVER) & (network.depths == depth)
            )
            firsts = self._starts(assets, self._now[assets])
            self._now[assets] = NEVER
            self._replay(assets, firsts, NEVER)
            if depth:
                self._tell_parents(assets, firsts)
        self._results.compact(self.clock // CHUNK_STEPS)
        self._inputs.store.compact(self.clock // CHUNK_STEPS)
        self._forget_oldest()

    def start_round(self) -> None:
        """Take in the changes that have waited."""
        self._round, self._later = np.minimum(self._round, self._later), self._round * 0 + NEVER

    def work_on_round(self) -> None:
        """Evaluate some assets for the round's earliest chunk, children before parents."""
        chunks, cursors = self._inputs.chunks, self._round[: len(self._network)]
        if (place := bisect_left(chunks, int(cursors.min()) // CHUNK_STEPS)) == len(chunks):
            self._round[:] = NEVER
            return
        first, stop = chunks[place] * CHUNK_STEPS, (chunks[place] + 1) * CHUNK_STEPS
        cursors[:] = np.where(cursors == NEVER, NEVER, self._starts_at_least(cursors, first))
        if not len(due := np.flatnonzero(cursors < stop)):
            return
        assets = self._network.deepest_first(due)[0][: 4 * _BLOCK_CELLS // CHUNK_STEPS]
        # An asset that is nearly done runs to its end, which renews its recent state.
        done = self._reach.complete[assets] < stop
        for some, until in (assets[done], NEVER), (assets[~done], stop):
            self._replay(some, np.full(len(some), first), until)
            cursors[some] = until
        parents = self._network.parents[assets[assets != ROOT]]
        cursors[parents] = first

    def _tell_parents(self, assets: Int64s, firsts: Int64s) -> None:
        """A parent redoes its newest steps at once. Older ones need every child's, and wait."""
        parents = self._network.parents[assets]
        recent = np.minimum(self._states.recent_steps, self._reach.complete)[parents]
        np.minimum.at(self._now, parents, np.maximum(firsts, recent + 1))
        np.minimum.at(self._later, parents[firsts <= recent], firsts[firsts <= recent])

    def _starts(self, assets: Int64s, changed: Int64s) -> Int64s:
        """The step after the newest saved state that precedes each change."""
        recent = self._states.recent_steps[assets]
        changed = np.minimum(changed, self._reach.complete[assets] + 1)
        oldest = self._inputs.extents["first"][assets].astype(np.int64)
        # Starting before the last complete step lets the replay save a new recent state there.
        from_chunk = np.maximum(changed - 1, oldest) // CHUNK_STEPS * CHUNK_STEPS
        return np.where((recent > 0) & (recent < changed), recent + 1, from_chunk)

    def _starts_at_least(self, cursors: Int64s, step: int) -> Int64s:
        oldest = self._inputs.extents["first"].astype(np.int64)
        return np.where(oldest > 0, np.maximum(np.maximum(cursors, oldest), step), NEVER)

    def _replay(self, assets: Int64s, firsts: Int64s, until: int) -> None:
        """Evaluate each asset from its first step up to `until`. Those alike go together."""
        oldest = self._inputs.extents["first"][assets].astype(np.int64)
        complete, end = (
            np.minimum(r[assets], until) for r in (self._reach.complete, self._reach.end)
        )
        plans = np.stack([firsts, complete, end])
        order = np.lexsort(plans)
        order = order[((oldest > 0) & (np.maximum(firsts, oldest) <= end))[order]]
        for group in np.split(order, np.flatnonzero(np.diff(plans[:, order]).any(axis=0)) + 1):
            if not len(group):
                continue
            first, keep, last = plans[:, group[0]].tolist()
            steps = range(max(first, int(oldest[group].min())), min(last + 1, until))
            size = min(_BLOCK_CELLS // min(len(steps), CHUNK_STEPS), _BLOCK_ASSETS)
            for some in np.array_split(group, -(-len(group) // size)):
                states = self._states.before(assets[some], first, self._with_base(), oldest[some])
                self._evaluate(assets[some], states, steps, keep, until)

    def _evaluate(self, assets: Int64s, states: Rows, steps: range, keep: int, until: int) -> None:
        """Run `states` over `steps`, and keep them as the recent ones after the step `keep`."""
        recent_steps, spans = self._states.recent_steps, list(self._spans(steps, keep))
        if until == NEVER:
            recent_steps[assets[recent_steps[assets] >= steps.start]] = 0
        for index, span in enumerate(spans):
            times = np.array(span)
            closed = times[:, None] <= self._reach.closed[assets]
            block = Block(times, self._inputs.store.read(assets, span), closed)
            block = with_children(block, assets, self._network, self._results, self.clock)
            results, findings = self._evaluator.evaluate(states, self._network.facts[assets], block)
            self._results.replace(assets, span, results)
            is_last = index + 1 == len(spans)
            following = self._step_from(until) if is_last else spans[index + 1].start
            self.episodes.replace(assets, findings, following)
            if following >= self._evaluator.period(span.start).stop:
                period = self._deployment.period_of(span.start * self._deployment.interval_s)
                self.ledgers.keep(period, assets, states["ledger"])
            if span.stop % CHUNK_STEPS == 0:
                self._states.keep_closing(assets, span.start // CHUNK_STEPS, states)
            if span.stop == keep + 1:
                self._states.keep_recent(assets, keep, states)
        if until == NEVER:
            self.summaries.update(assets, states, len(steps))

    def _spans(self, steps: range, keep: int) -> Iterator[range]:
        """`steps`, cut after each chunk, each period and `keep`, less the chunks with no input."""
        chunks = self._inputs.chunks
        first = bisect_left(chunks, steps.start // CHUNK_STEPS)
        for chunk in chunks[first : bisect_right(chunks, steps[-1] // CHUNK_STEPS)]:
            start = max(steps.start, chunk * CHUNK_STEPS)
            stop = min(steps.stop, (chunk + 1) * CHUNK_STEPS)
            while start < stop:
                cut = min(
                    stop, self._evaluator.period(start).stop, keep + 1 if start <= keep else stop
                )
                yield range(start, cut)
                start = cut

    def _step_from(self, step: int) -> int:
        """The first step from the start of a chunk on that has inputs, or `OPEN`."""
        chunks = self._inputs.chunks
        place = bisect_left(chunks, step // CHUNK_STEPS)
        return chunks[place] * CHUNK_STEPS if place < len(chunks) else OPEN

    def _with_base(self) -> list[int]:
        """The chunks that may have closing states. The last one to be dropped left its own."""
        floor = self._inputs.floor
        return [floor // CHUNK_STEPS - 1] * (floor > 0) + self._inputs.chunks

    def _update_reach(self) -> _Reach:
        """Make room for new assets, and work out the reach. Returns what it was."""
        count = len(self._network)
        self._now, self._round, self._later = (
            grown(cursors, count, NEVER) for cursors in (self._now, self._round, self._later)
        )
        before, self._reach = self._reach, self._reach_now()
        return _Reach(*(grown(steps, count)[:count] for steps in before))

    def _reach_now(self) -> _Reach:
        network, clock = self._network, self.clock
        extents = self._inputs.extents
        window, reference = (extents[name].astype(np.int64) for name in ("window", "reference"))
        # A feeder's window that is complete closes before the clock reaches it. One that is far
        # ahead is a wrong clock's.
        leads = ~network.is_parent & ((window <= clock + _WAIT_STEPS) | (clock == 0))
        closed = np.where(leads, np.maximum(window, clock), clock)
        watched = np.isfinite(network.facts["rating_kw"]) | (window == 0)
        end = np.maximum(np.maximum(closed, window), reference * watched)

        complete = np.where(closed > 0, closed, reference)
        for newest in (window, reference):
            awaited = (newest > 0) & (newest >= closed - _WAIT_STEPS)
            complete = np.where(awaited, np.minimum(complete, newest), complete)
        # If the whole feed has stopped and a head end goes on, its steps must not pile up.
        complete = np.maximum(complete, reference * watched - _URGENT_STEPS)
        for assets in network.deepest_first(np.flatnonzero(complete[ROOT + 1 :]) + ROOT + 1):
            np.minimum.at(complete, network.parents[assets], complete[assets])
        return _Reach(complete, closed, end)

    def _forget_oldest(self) -> None:
        """Drop the chunks that are past the history, once their closing states are right."""
        inputs, newest = self._inputs, int(self._reach.complete.max()) // CHUNK_STEPS
        while bisect_right(inputs.chunks, newest) > self._kept_chunks:
            if self.stale_step < (inputs.chunks[0] + 1) * CHUNK_STEPS:
                return
            if inputs.floor:
                self._states.forget(self._with_base()[0])
            self._results.forget(inputs.chunks[0])
            inputs.forget_oldest()
            self.episodes.forget(inputs.floor)
