import json
import math

import numpy as np
import pytest

from hushmeter_cli.main import main


@pytest.fixture
def plan(capsys):
    def plan(*flags):
        assert main(["plan", "--json", *map(str, flags)]) == 0
        return json.loads(capsys.readouterr().out)

    return plan


def test_the_papers_setting(plan):
    expected = {
        "bill_sd_kwh": 16.065,
        "worst_bill_mean_kwh": 45.29,
        "worst_bill_upper_kwh": 53.39,
        "worst_bill_mean_cost": 45.29 * 0.2,
    }
    report = plan("--meters", 250, "--price-per-kwh", 0.2)
    assert {name: report[name] for name in expected} == pytest.approx(expected, abs=0.005)
    report = plan()
    assert report["aggregate_sd_kw"] == pytest.approx(35.339, abs=0.0005)
    assert report["max_error_upper_kw"] == pytest.approx(150.73, abs=0.005)
    assert report["max_error_mean_kw"] == pytest.approx(94.2 / math.log(2), abs=0.3)
    assert report["notes"] == []


def test_the_strongest_privacy_just_meets_the_limit(plan):
    answer = plan("--max-bill-error", 5)["strongest_privacy"]
    assert plan("--epsilon", answer["epsilon"])["worst_bill_95_cost"] == pytest.approx(5)
    assert plan("--adjacency-kw", answer["adjacency_kw"])["worst_bill_95_cost"] == pytest.approx(5)
    assert plan("--epsilon", answer["epsilon_on_average"])["worst_bill_mean_cost"] == pytest.approx(
        5
    )


@pytest.mark.parametrize(
    ("answer", "level"),
    [("meters", "aggregate_95_kw"), ("meters_at_every_step", "max_error_95_kw")],
)
def test_the_smallest_feeder_is_the_smallest(plan, answer, level):
    meters = plan("--max-aggregate-error", "25%", "--mean-load-kw", 2)["smallest_feeder"][answer]
    within = [plan("--meters", n)[level] <= 0.25 * 2 * n for n in (meters - 1, meters)]
    assert within == [False, True]


def test_an_event_gives_its_epsilon_and_the_b_that_it_needs(plan):
    oven, same = plan("--hide", "2kW:30m", "--hide", "2000 w:0.5h")["events"]
    assert oven == same
    assert (oven["epsilon"], oven["adjacency_kw"]) == pytest.approx((12 * math.log(2), 12))
    (covered,) = plan("--hide", "2kW:30m", "--adjacency-kw", 12)["events"]
    assert (covered["epsilon"], covered["guess_at_most"]) == pytest.approx((math.log(2), 2 / 3))
    noise = np.random.default_rng(4).laplace(0, 1 / math.log(2), (100_000, 6)).sum(axis=1)
    # Five standard errors.
    assert np.mean(noise < 6) == pytest.approx(oven["guess_by_sum"], abs=0.005)


def test_the_text_says_what_is_hidden_and_where_the_bound_fails(capsys):
    assert main(["plan", "--meters", "5", "--max-bill-error=1", "--max-aggregate-error=5"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for words in ("(a kettle) is hidden", "(a week away) is not hidden", "above the paper's upper"):
        assert words in text


@pytest.mark.parametrize(
    "flag", ["--hide=2:30m", "--hide=0kW:5m", "--hide=2kW:30", "--max-aggregate-error=0%"]
)
def test_bad_flags_are_usage_errors(flag):
    with pytest.raises(SystemExit, match="2"):
        main(["plan", flag])


def test_each_way_to_bill_has_its_error_and_its_guarantee(plan):
    readings, noisy, exact = plan("--settle", 0.1, "--interval", "30m")["billing_modes"]
    assert [mode["settle"] for mode in (readings, noisy, exact)] == ["off", "0.1", "exact"]
    # Two sums, each with a scale of 10 kW for half an hour.
    assert (noisy["bill_sd_kwh"], exact["bill_sd_kwh"]) == pytest.approx((10, 0))
    assert readings["bill_sd_kwh"] == pytest.approx(6 * 16.065, abs=0.01)
    assert "0.693 + 0.1 = 0.793" in noisy["guarantee"]
    assert "same totals" in exact["guarantee"]
