"""Stage 4: from the episodes of all assets to events, which are what a person is told.

One thing that happens puts several statistics out of bounds, on several assets. `find_events` names
that thing once, and holds back what follows from it. It is a pure function.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hushmeter.wire.alert import AlertKind
from services.monitor.analysis.episodes import OPEN, Episode, Statistic
from services.monitor.network import ROOT, Network
from services.view.layout import Witness

S = Statistic
_KINDS: dict[Statistic, AlertKind] = {
    S.BOUND: "bound_exceeded",
    S.EXCURSION: "error_excursion",
    S.OFFSET: "error_drift",
    S.LIKELY_OFFSET: "error_drift",
    S.NOISE: "noise_mismatch",
    S.NOISY_METER: "noisy_meter",
    S.UNOBSERVED: "error_unobserved",
    S.HEAD_END: "head_end_doubted",
    S.SILENCE: "coverage_low",
    S.DARK: "blackout",
    S.HIGH: "loading_high",
    S.OVER: "overload",
}
_ERRORS = (S.EXCURSION, S.OFFSET, S.LIKELY_OFFSET, S.NOISE, S.UNOBSERVED)
# What follows, on the same asset, from each cause.
_FOLLOWS = {
    S.DARK: (S.SILENCE, *_ERRORS),
    S.HEAD_END: _ERRORS,
    S.SILENCE: _ERRORS,
    S.OFFSET: (S.EXCURSION, S.LIKELY_OFFSET, S.NOISE),
    S.NOISE: (S.EXCURSION,),
    S.OVER: (S.HIGH,),
    S.NOISY_METER: (S.HIGH, S.OVER),
}
# What on a parent is explained by each of these on an asset below it.
_RISES = {
    S.DARK: (S.DARK, S.SILENCE, *_ERRORS),
    S.SILENCE: (S.SILENCE, *_ERRORS),
    S.HEAD_END: (S.UNOBSERVED,),
    S.UNOBSERVED: (S.UNOBSERVED,),
    S.NOISE: (S.NOISE, S.EXCURSION),
    S.NOISY_METER: (S.NOISY_METER,),
}
# The steps that a cause takes to show, and that its effects can outlast it by.
_LEAD_STEPS, _TAIL_STEPS = 4, 200
# Batches of uploads move a window's count by about this share.
_BATCH_SHARE = 0.1
# A silence that this share of a parent's children begin together is one event, on the parent. The
# fleet is no piece of the grid, so it takes over only from a flood of alerts.
_TOGETHER, _LEAST_CHILDREN, _LEAST_FEEDERS = 0.9, 2, 25


class Event(NamedTuple):
    """One thing that happened to an asset, from the step `start` up to `end`."""

    kind: AlertKind
    start: int
    end: int
    # The episode that it is told by. For an overload, that is the sure one if there is any.
    episode: Episode
    related: tuple[int, ...] = ()
    # It is not worth an alert, but nor does it make one that has been raised wrong.
    is_minor: bool = False


class _Found(NamedTuple):
    """An episode and its asset."""

    asset: int
    episode: Episode


# An episode in which an asset gained meters, and how many.
_Gain = tuple[_Found, float]


def find_events(
    episodes: Mapping[int, Sequence[Episode]], network: Network, now: int
) -> dict[int, list[Event]]:
    """The events of each asset in `episodes`, which must hold all that have more than notices."""
    episodes = {asset: _with_offsets_joined(some) for asset, some in episodes.items()}
    found = [_Found(asset, one) for asset, some in episodes.items() for one in some]
    moves = _declared_moves(found)
    partners = _switched_load(found, network)
    below: dict[int, list[_Found]] = defaultdict(list)
    for one in found:
        if one.episode.statistic != S.BOUND:
            for ancestor in network.ancestors(one.asset):
                below[ancestor].append(one)
    shared = {
        one: _shared_by(one, below[one.asset], network) for one in found if one.asset in below
    }
    told_above = {child for children in shared.values() for child in children}

    events: dict[int, list[Event]] = {asset: [] for asset in episodes}
    for one in found:
        asset, episode = one
        if episode.statistic not in _KINDS or (
            episode.statistic == S.BOUND and _is_twin(asset, network)
        ):
            continue
        event = _as_event(episode, episodes[asset], moves.get(asset, []))
        causes = [
            *_own_causes(event.episode, episodes[asset]),
            *_moves_behind(episode, moves.get(asset, [])),
        ]
        if not (children := shared.get(one)):
            causes += _causes_below(episode, below.get(asset, []))
        related = {c.asset for c in children or () if network.parents[c.asset] == asset}
        related = {partners[one]} if one in partners else related
        if (start := _unexplained_from(event, causes, now)) is not None:
            is_minor = one in told_above or episode.statistic == S.LIKELY_OFFSET
            # Every meter is on some feeder, though its late readings may reach the fleet first.
            is_minor |= asset == ROOT and episode.statistic == S.NOISY_METER
            events[asset].append(
                event._replace(start=start, related=tuple(sorted(related)), is_minor=is_minor)
            )
    return events


def _with_offsets_joined(episodes: Sequence[Episode]) -> list[Episode]:
    """An offset near the edge of what can be seen comes and goes, and is still one event."""
    joined: list[Episode] = []
    for one in sorted((e for e in episodes if e.statistic == S.OFFSET), key=lambda e: e.start):
        last = joined[-1] if joined else None
        if last and one.start - last.end <= _TAIL_STEPS and _size(last) * _size(one) > 0:
            latest = (
                one.latest
                if one.end - one.start > last.end - last.start or one.end == OPEN
                else last.latest
            )
            joined[-1] = Episode(S.OFFSET, last.start, one.end, last.opening, latest)
        else:
            joined.append(one)
    return [*(e for e in episodes if e.statistic != S.OFFSET), *joined]


def _as_event(episode: Episode, own: Sequence[Episode], moves: list[Episode]) -> Event:
    end, told_by = episode.end, episode
    if episode.statistic == S.OVER:
        sure = (e for e in own if e.statistic == S.SURELY_OVER and _overlap(e, episode))
        told_by = next(sure, episode)
    if episode.statistic in (S.OVER, S.HIGH):
        # Once all its meters have moved away, no window will come to end it.
        emptied = (m.start for m in moves if not m.opening.meters and m.start > episode.start)
        end = min([end, *emptied])
    return Event(_KINDS[episode.statistic], episode.start, end, told_by)


def _unexplained_from(event: Event, causes: list[Episode], now: int) -> int | None:
    """When an event needs telling: from its start, or if it outlasts its causes, from then."""
    if not causes:
        return event.start
    start = max(cause.end for cause in causes)
    if start != OPEN:
        # Silence and loading show as they are. The tests of the error take long to forget.
        start += _TAIL_STEPS if event.episode.statistic in _ERRORS else 2 * _LEAD_STEPS
    # A likely offset is only ever the fringe of a sure one.
    is_told = start < min(event.end, now) and event.episode.statistic != S.LIKELY_OFFSET
    return start if is_told else None


def _own_causes(episode: Episode, own: Sequence[Episode]) -> Iterator[Episode]:
    for cause in own:
        if episode.statistic not in _FOLLOWS.get(cause.statistic, ()):
            continue
        match cause.statistic, episode.statistic:
            case S.OFFSET, S.LIKELY_OFFSET:
                follows = _overlap(cause, episode)
            case S.OFFSET, S.NOISE:
                # Unmetered load that varies looks like more noise, and never like less.
                follows = _begins_during(episode, cause) and episode.opening.value > 1
            case S.NOISY_METER, _ if episode.opening.reason == Witness.REFERENCE:
                # A head end's reading has no noise in it.
                follows = False
            case _:
                follows = _begins_during(episode, cause) and not _outlives_doubt(episode, cause)
        if follows:
            yield cause


def _outlives_doubt(episode: Episode, cause: Episode) -> bool:
    """Whether a warning of high loading came first, or a silence is too old to hide an offset."""
    if cause.statistic == S.OVER:
        return episode.start < cause.start
    return cause.statistic == S.SILENCE and episode.start > cause.start + 2 * _TAIL_STEPS


def _moves_behind(episode: Episode, moves: list[Episode]) -> Iterator[Episode]:
    """The declared moves that explain an episode. Counts take a while to catch up with one."""
    for move in moves:
        if (
            episode.statistic in (S.SILENCE, S.DARK)
            and abs(episode.start - move.start) <= _LEAD_STEPS
        ) or _is_same_shortfall(episode, move):
            yield episode
        elif episode.statistic in _ERRORS and 0 <= episode.start - _onset(move) <= _TAIL_STEPS:
            yield Episode(move.statistic, move.start, move.start, move.opening, move.latest)


def _is_same_shortfall(episode: Episode, move: Episode) -> bool:
    """Whether a silence only finds again, while the usual count fades, the meters that moved."""
    return (
        episode.statistic == move.statistic == S.SILENCE
        and 0 <= episode.start - move.end <= _TAIL_STEPS
        and episode.opening.value >= (1 - _BATCH_SHARE) * move.opening.value
        and episode.opening.limit <= (1 + _BATCH_SHARE) * move.opening.limit
        and move.latest.value <= (1 + _BATCH_SHARE) * move.opening.value
    )


def _causes_below(episode: Episode, below: list[_Found]) -> list[Episode]:
    """The episodes of a parent's descendants that explain one of its own."""
    during = [one for one in below if _begins_during(episode, one.episode)]
    causes = [
        cause
        for _, cause in during
        if episode.statistic in _RISES.get(cause.statistic, ())
        and not _outlives_doubt(episode, cause)
    ]
    if episode.statistic in (S.EXCURSION, S.OFFSET, S.LIKELY_OFFSET):
        # Errors add up, so theirs explain the parent's only if they leave little of it.
        size = episode.opening.value
        errors = (S.EXCURSION, S.OFFSET, S.LIKELY_OFFSET)
        alike = [f for f in during if f.episode.statistic in errors and _size(f.episode) * size > 0]
        largest = {
            f.asset: abs(_size(f.episode))
            for f in sorted(alike, key=lambda f: abs(_size(f.episode)))
        }
        chance = (
            episode.opening.limit if episode.statistic == S.EXCURSION else episode.opening.margin
        )
        if sum(largest.values()) >= min(abs(size) - chance, abs(size) / 2):
            causes += [one.episode for one in alike]
    return causes


def _shared_by(parent: _Found, below: list[_Found], network: Network) -> list[_Found]:
    """The silences that are one event with a parent's, if nearly all its children have one."""
    asset, episode = parent
    if episode.statistic not in (S.DARK, S.SILENCE):
        return []
    alike = {episode.statistic, S.SILENCE}
    together = [
        one
        for one in below
        if one.episode.statistic in alike and abs(one.episode.start - episode.start) <= _LEAD_STEPS
    ]
    children = {one.asset for one in together if network.parents[one.asset] == asset}
    least = _LEAST_FEEDERS if asset == ROOT else _LEAST_CHILDREN
    return together if len(children) >= max(least, _TOGETHER * len(network.children[asset])) else []


def _declared_moves(found: list[_Found]) -> dict[int, list[Episode]]:
    """By asset, its part in each move of meters: as many appeared elsewhere as fell silent."""
    gains: dict[int, list[_Gain]] = defaultdict(list)
    for one in found:
        episode, opening = one.episode, one.episode.opening
        if episode.statistic == S.JOINED:
            gains[episode.start].append((one, opening.value - opening.limit))
    moves: dict[int, list[Episode]] = defaultdict(list)
    # Silences come in time order, since meters that go home end the silence that their move began.
    silences = (one for one in found if one.episode.statistic in (S.SILENCE, S.DARK))
    for one in sorted(silences, key=lambda one: one.episode.start):
        asset, episode = one
        opening = episode.opening
        lost = opening.margin if episode.statistic == S.DARK else opening.limit - opening.value
        # Readings that come late fill the first short window, and so hide some of the loss.
        late = max(opening.margin - opening.limit, _BATCH_SHARE * opening.limit)
        most = 1.5 * lost + (episode.statistic == S.SILENCE) * late
        for group in _destinations(one, gains):
            if 0.5 * lost <= sum(gained for _, gained in group) <= most:
                moves[asset].append(episode)
                for gainer, _ in group:
                    moves[gainer.asset].append(gainer.episode)
                if episode.statistic == S.SILENCE:
                    gains[episode.end].append((one, lost))
                break
    return moves


def _destinations(silent: _Found, gains: dict[int, list[_Gain]]) -> Iterator[list[_Gain]]:
    """Where silent meters may have gone: to one asset that gained some then, or among several."""
    asset, episode = silent
    # A batch of uploads also brings more meters, but only for a moment.
    lasts_to = min(episode.end - _LEAD_STEPS, episode.start + 2 * _LEAD_STEPS)
    gainers = [
        (step, one, gained)
        for step in range(episode.start - 2 * _LEAD_STEPS, episode.start + _LEAD_STEPS)
        for one, gained in gains.get(step, ())
        if one.asset != asset and (one.episode.statistic != S.JOINED or one.episode.end > lasts_to)
    ]
    near = [(one, gained) for step, one, gained in gainers if step >= episode.start - _LEAD_STEPS]
    yield from ([gain] for gain in near)
    if len(near) > 1:
        yield near
    # A batch may open the episode before the meters come, and the expected count (`margin`) rises
    # only when they do. That could be much later, which is too weak a sign to excuse a blackout.
    is_partial = episode.opening.value > _BATCH_SHARE * episode.opening.limit
    if episode.statistic != S.SILENCE or not is_partial:
        return
    for _, one, gained in gainers:
        if _opened_by_batch(one.episode):
            yield [(one, max(gained, one.episode.latest.margin - one.episode.opening.margin))]


def _opened_by_batch(episode: Episode) -> bool:
    """Whether more meters than usual reported at first, but only about as many as are expected."""
    count, expected = episode.opening.value, episode.opening.margin
    return episode.statistic == S.JOINED and abs(count - expected) < _BATCH_SHARE * expected


def _switched_load(found: list[_Found], network: Network) -> dict[_Found, int]:
    """For each offset that another asset's mirrors in size and start, that asset."""
    offsets = [one for one in found if one.episode.statistic in (S.OFFSET, S.LIKELY_OFFSET)]
    partners = {}
    for one in (one for one in offsets if one.episode.statistic == S.OFFSET):
        line = {one.asset, *network.ancestors(one.asset)}
        fits = [
            (network.depths[other.asset] != network.depths[one.asset], misfit, other.asset)
            for other in offsets
            if (misfit := _misfit(one.episode, other.episode)) < 1
            and other.asset not in line
            and one.asset not in network.ancestors(other.asset)
        ]
        if fits:
            partners[one] = min(fits)[-1]
    return partners


def _misfit(one: Episode, other: Episode) -> float:
    """How far two offsets are from mirroring each other, as a share of what chance allows."""
    if _size(one) * _size(other) >= 0 or not _overlap(one, other):
        return 1
    # The longer that an offset took to show, the vaguer its start.
    vague = 2 * _LEAD_STEPS + max(one.opening.windows, other.opening.windows)
    apart = abs(_onset(one) - _onset(other)) / vague
    allowed = min(
        max(one.latest.margin, other.latest.margin), max(map(abs, map(_size, (one, other)))) / 2
    )
    return max(apart, abs(_size(one) + _size(other)) / max(allowed, 1))


def _is_twin(asset: int, network: Network) -> bool:
    return len(network.children.get(asset, ())) == 1


def _size(episode: Episode) -> float:
    return (episode.latest if episode.statistic == S.OFFSET else episode.opening).value


def _onset(episode: Episode) -> int:
    """The step at which the trouble probably began, which is before it showed."""
    return episode.start - max(episode.opening.windows, _LEAD_STEPS)


def _begins_during(episode: Episode, cause: Episode) -> bool:
    return _onset(cause) <= episode.start < cause.end


def _overlap(one: Episode, other: Episode) -> bool:
    return max(one.start, other.start) < min(one.end, other.end)
