"""A network of feeders with one event each, and what an operator should get for it.

Every feeder is 120 homes from a pool. `judge` compares the alerts and the view with the events.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hushmeter.ids import FLEET, encode_ids
from hushmeter.privacy.mechanism import simulation_key
from hushmeter.units import DAY_S
from producers.publish.feed import Feed
from producers.publish.sending import Sending
from producers.recording import Block
from producers.simulation.faults import parse_fault
from producers.simulation.field import FieldTraits

HOMES, DAYS, BACKLOG_AT_H = 120, 30, 375
# By feeder: its faults, and the kinds of alert above `info` that it should get, in any order.
# A kind in brackets may come or not. The sizes in braces follow from the rating.
EVENTS = {
    "healthy": ([], []),
    "theft-14": (["theft:start=5d,for=20d,size=14kW"], ["[error_drift]", "[error_excursion]"]),
    "theft-60": (["theft:start=4d,for=20d,size=60kW"], ["{sure_theft}", "[error_excursion]"]),
    "blackout": (["blackout:start=162h,for=5h"], ["blackout"]),
    "lost-links": (["outage:start=186h,for=5h,size=100%"], ["coverage_low"]),
    "fuse": (["fuse:start=210h,for=2d"], ["coverage_low"]),
    "zero": (["head-end-zero:start=230h,for=3d"], ["head_end_doubted"]),
    "switch-a": (
        ["switch:start=12d,for=8d,size=60%,to=switch-b"],
        ["error_drift", "[error_excursion]"],
    ),
    "switch-b": ([], ["error_drift", "[error_excursion]"]),
    "move-a": (["move:start=13d,for=6d,to=move-b"], []),
    "move-b": ([], []),
    "export": (["export:start=14d,for=1d,size={export}kW"], ["overload", "[loading_high]"]),
    "noisy-no-head-end": (["noisy-meter:start=3d,for=10d"], ["noisy_meter"]),
    "links-back-no-head-end": ([f"backlog:start={BACKLOG_AT_H}h"], ["coverage_low"]),
    "exporters-no-head-end": (
        ["silent-exporters:start=395h,for=4h,size={rating}kW"],
        ["coverage_low", "[overload]", "[loading_high]"],
    ),
    "stuck": (
        ["head-end-stuck:start=17d,for=3d", "surge:start=450h,for=4h,size={surge}kW"],
        ["head_end_doubted", "overload", "[loading_high]"],
    ),
    "unit": (
        ["head-end-unit:start=18d,for=3d", "surge:start=474h,for=4h,size={surge}kW"],
        ["head_end_doubted", "overload", "[loading_high]"],
    ),
    "reversed": (["head-end-reversed:start=470h,for=3d"], ["head_end_doubted"]),
    "wrong": (
        ["head-end-wrong:start=21d,for=4h,size={wrong}kW"],
        ["[overload]", "[error_excursion]"],
    ),
    "minute": (["head-end-minute:start=22d,for=3d"], ["head_end_doubted"]),
    "late": (["head-end-late:start=23d,for=3d"], ["head_end_doubted"]),
    "no-meters": (
        ["outage:size=100%", "surge:start=24d,for=2h,size={surge}kW"],
        ["overload", "[loading_high]"],
    ),
}
WORDS = {
    "theft-60": "unmetered load",
    "lost-links": "the power is on",
    "zero": "reads zero",
    "stuck": "is stuck",
    "unit": "changed its unit",
    "reversed": "sign is reversed",
    "minute": "interval_s",
    "late": "times do not start an interval",
}


class SteppedFeed(Feed):
    """A feed that comes two steps at a time, however fast it is sent."""

    def paced(self, deployment, speed, start_s=None):
        return (self.block(step, 2) for step in self.steps[::2])


@dataclass
class Network:
    """The feed, the feeder file, and each feeder's true total at each step."""

    sending: Sending
    feeder_file: str
    rating_kw: int
    true_kw: dict[str, np.ndarray]


def network_of(pool_w, first_step, interval_s, seed, count=True):
    """`pool_w` is [step, home], and is repeated to fill the month."""
    steps = DAYS * DAY_S // interval_s
    pool_w = np.resize(pool_w, (steps, pool_w.shape[1]))
    random, names = np.random.default_rng(seed), sorted(EVENTS)
    homes = [random.permutation(pool_w.shape[1])[:HOMES] for _ in names]
    watts = pool_w[:, np.concatenate(homes)]
    true_kw = {n: pool_w[:, h].sum(axis=1) / 1000 for n, h in zip(names, homes, strict=True)}
    # Twice the highest load leaves room for the homes that are switched.
    rating_kw = max(300, round(2 * max(kw.max() for kw in true_kw.values())))
    sizes = {
        "rating": rating_kw,
        "surge": 1.6 * rating_kw,
        "export": 1.7 * rating_kw,
        "wrong": 3 * rating_kw,
    }
    faults = [
        parse_fault(f"{fault.format(**sizes)},feeder={name}")
        for name, (some, _) in EVENTS.items()
        for fault in some
    ]
    feed = SteppedFeed(
        encode_ids([f"{n:013}" for n in range(watts.shape[1])]),
        np.repeat(encode_ids(names), HOMES),
        interval_s,
        range(first_step, first_step + steps),
        lambda first, count: Block(first, watts[first - first_step :][:count]),
    )
    sending = Sending(
        feed=feed,
        key=simulation_key(seed),
        faults=faults,
        traits=FieldTraits(count=count),
        seed=seed,
    )
    text = f"[defaults]\nloss_factor = 0.04\nsensor_error = 0.005\nrating_kw = {rating_kw}\n"
    return Network(sending, text, rating_kw, true_kw)


def judge(network, said, view):
    """What is wrong, in words, with the messages in `said` and with `view`."""
    wrong, by_feeder = [], defaultdict(list)
    for alert in said:
        if alert.severity != "info":
            by_feeder[alert.feeder].append(alert)

    def check(is_right, feeder, what):
        if not is_right:
            story = [(a.kind, a.severity, a.state, a.time[5:16]) for a in by_feeder[feeder]]
            wrong.append(f"{feeder}: {what}: {story}")

    # Among large homes, 60 kW is no more than the missing ones could leave.
    is_small = network.true_kw["theft-60"].mean() < 100
    for feeder, (_, kinds) in (EVENTS | {FLEET: ([], [])}).items():
        kinds = [
            kind.format(sure_theft="error_drift" if is_small else "[error_drift]") for kind in kinds
        ]
        raised = [alert.kind for alert in by_feeder[feeder] if alert.revision == 1]
        needed, allowed = {k for k in kinds if "[" not in k}, {k.strip("[]") for k in kinds}
        check(needed <= set(raised) <= allowed, feeder, "other alerts than it should have")
        check(all(raised.count(kind) == 1 for kind in needed), feeder, "one event told twice")
        if feeder in WORDS and needed:
            check(any(WORDS[feeder] in a.message for a in by_feeder[feeder]), feeder, "other words")
    for feeder in ("theft-14", "theft-60"):
        check(len(by_feeder[feeder]) <= 4, feeder, "over four messages")
    for one, other in ("switch-a", "switch-b"), ("switch-b", "switch-a"):
        named = [a for a in by_feeder[one] if a.related == (other,) and other in a.message]
        check(named, one, "it does not name the other")
    for feeder in ("stuck", "unit", "export", "no-meters"):
        check(any(a.severity == "critical" for a in by_feeder[feeder]), feeder, "nothing critical")
    for feeder in set(EVENTS) - {"stuck", "unit", "export", "no-meters", "blackout", "wrong"}:
        check(all(a.severity != "critical" for a in by_feeder[feeder]), feeder, "a false critical")
    check(
        not [a for a in view.alerts(0, None, "wrong").items if a.severity != "info"],
        "wrong",
        "it stands",
    )
    _judge_figures(network, view, check)
    return wrong, by_feeder


def _judge_figures(network, view, check):
    feed = network.sending.feed
    start_s = feed.steps.start * feed.interval_s
    span = start_s + 162 * 3600, start_s + 167 * 3600
    dark, fleet = view.windows("blackout", *span), view.windows(FLEET, *span)
    is_dark = len(dark) == 5 * 3600 // feed.interval_s and not (
        dark.total_kw.any() or dark.meters.any()
    )
    check(is_dark, "blackout", "it shows load")
    # One feeder has no meters, and one has no power.
    powered = (len(EVENTS) - 2) * HOMES
    check((abs(fleet.total_meters - powered) < 0.2 * HOMES).all(), FLEET, f"{fleet.total_meters}")

    (peak,) = view.daily_peaks(
        "export", start_s + 14 * DAY_S + 43_200, start_s + 14 * DAY_S + 46_800
    )
    check((peak.export_peak_kw or 0) > network.rating_kw, "export", "no peak of export")
    check(not any(day.export_peak_kw for day in view.daily_peaks("reversed")), "reversed", "export")
    for alert in view.alerts(0, None, "theft-60").items:
        if alert.kind == "error_drift" and network.true_kw["theft-60"].mean() < 100:
            kwh = float(re.search(r"about (.+) kWh", alert.message)[1].replace(",", ""))
            check(0.85 < kwh / (60 * 24 * 20) < 1.15, "theft-60", f"{kwh} kWh so far")
