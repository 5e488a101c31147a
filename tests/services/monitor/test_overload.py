"""An overload that the head end measures needs no window."""

import numpy as np
import pytest

from hushmeter.ids import FLEET
from services.monitor.analysis.evaluator import Evaluator
from tests.services.monitor.rig import feed, field_feed, joined, once, pick, step_of, story

RATED = {"feeders": "[defaults]\nrating_kw = 600"}


def test_it_fires_before_the_window_closes_and_only_once(new_rig):
    rig = new_rig(**RATED)
    windows, references = field_feed(18)
    references.watts[5:8] = 750_000
    for step in range(2, 18):
        rig.send(pick(references, step))
        assert story(rig.said("overload")) == once("overload")[: (step >= 5) + (step >= 13)]
        rig.send(pick(windows, step - 2))
    fired, _ = rig.said("overload")
    assert (step_of(fired), fired.value, fired.meters) == (5, 750, 0)


def test_it_fires_and_resolves_on_a_feeder_whose_meters_have_all_died(new_rig):
    rig = new_rig(**RATED)
    (windows, references), (fleet, _) = field_feed(32), feed(32, FLEET)
    references.watts[[4, 6, 18]] = 750_000
    for step in range(32):
        rig.send(pick(references, step))
        rig.send(pick(fleet, step), *([] if 5 <= step < 28 else [pick(windows, step)]))
        if step in (7, 21):
            rig.restart()
    assert story(rig.said("overload")) == 2 * once("overload")
    assert [step_of(alert) for alert in rig.said("overload")] == [4, 4, 18, 18]
    assert story(rig.said("coverage_low")) == once("coverage_low")


def test_a_corrected_reference_withdraws_it(new_rig):
    rig = new_rig(**RATED)
    windows, references = field_feed(30)
    rig.send(pick(windows, slice(20)), pick(references, 25, watts=750_000))
    rig.send(references)
    assert [alert.state for alert in rig.said()] == ["firing", "withdrawn"]


@pytest.mark.parametrize("lag", [-1, 0, 3])
def test_a_reference_has_only_the_windows_from_its_own_evaluated_again(new_rig, monkeypatch, lag):
    rig = new_rig(**RATED)
    windows, references = field_feed(130)
    rig.send(pick(windows, slice(121)), pick(references, slice(120 - lag)))
    evaluate, sizes = Evaluator.evaluate, []

    def counting(self, states, facts, block):
        sizes.append(block.rows.size)
        return evaluate(self, states, facts, block)

    monkeypatch.setattr(Evaluator, "evaluate", counting)
    rig.send(pick(references, 120 - lag))
    assert sum(sizes) == max(lag, 0) + 1


@pytest.mark.parametrize("seed", [3, 5])
def test_the_order_of_arrival_changes_nothing(new_rig, seed):
    rng, expected, rig = np.random.default_rng(seed), new_rig(**RATED), new_rig(**RATED)
    (windows, references), (fleet, _) = field_feed(1200), feed(1200, FLEET)
    windows = joined(pick(windows, np.r_[:200, 800:900]), fleet)
    # Chunks begin at steps 160, 416, 672 and so on.
    references.watts[[158, 198, 414, 670, 673, 797, 926, 1198]] = 750_000
    expected.send(windows, references)
    assert len(expected.said("overload")) == 13
    batches = [
        pick(table, rows)
        for table in (windows, references)
        for rows in np.array_split(np.arange(len(table)), 15)
    ]
    for index in rng.permutation(len(batches)):
        rig.append(batches[index])
        rig.step()
        if rng.random() < 0.15:
            rig.restart()
    rig.settle()
    rig.wait(2)
    assert rig.results() == expected.results()


def with_noisy_meter(windows, first):
    windows.max_scale_w[first:], windows.scale_squares_w2[first:] = 400_000, 401_000**2
    return windows


def test_a_noisy_meters_first_window_is_no_overload(new_rig):
    rig, windows = new_rig(feeders="[defaults]\nrating_kw = 400"), feed(60)[0]
    with_noisy_meter(windows, 50).watts[50] += 2_500_000
    for row in range(60):
        rig.send(pick(windows, row))
    assert story(rig.said()) == [("noisy_meter", "firing")]


def test_a_noisy_meter_hides_no_load_that_a_head_end_measures(new_rig):
    rig, (windows, references) = new_rig(feeders="[defaults]\nrating_kw = 400"), feed(60)
    windows.watts[55:] = references.watts[55:] = 380_000
    rig.send(with_noisy_meter(windows, 40), references)
    assert rig.said("loading_high")
