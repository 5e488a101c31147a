"""Parents, assets with no meters, and a feeder file that changes."""

import numpy as np
import pytest

from hushmeter.errors import InputError
from hushmeter.ids import FLEET
from hushmeter.wire.reference import UNKNOWN
from services.monitor.analysis.evaluator import Evaluator
from services.monitor.feeder_file import FeederFacts, load_feeders
from tests.services.monitor.rig import field_feed, fleet_of, joined, pick, step_of, story

TREE = """
[defaults]
rating_kw = 400
[feeders]
a.parent = "sub"
b.parent = "sub"
sub = {parent = "grid", rating_kw = 700}
"""


def three(steps=60):
    """The windows and the references of the feeders a, b and c."""
    feeds = [field_feed(steps, name, seed=seed) for seed, name in enumerate("abc")]
    return [list(tables) for tables in zip(*feeds, strict=True)]


def told(rig):
    return [(alert.feeder, alert.kind) for alert in rig.said() if alert.revision == 1]


def edit(rig, text):
    rig.settings.feeder_file.write_text(text)
    rig.wait(5)
    rig.settle()


def test_a_parent_sums_its_children_and_its_own_meters(new_rig):
    rig = new_rig(feeders=TREE)
    (windows, references), (own, _) = three(), field_feed(60, "grid", seed=9)
    rig.send(*windows, own, fleet_of(*windows, own), *references)
    sub, grid, fleet = (rig.view.windows(name) for name in ("sub", "grid", FLEET))
    sums_w = windows[0].watts + windows[1].watts
    assert np.array_equal(sub.demand_kw, sums_w / 1000)
    assert np.array_equal(sub.reference_kw, (references[0].watts + references[1].watts) / 1000)
    assert (sub.k[-1], sub.total_meters[-1]) == (60, 600)
    assert sub.bound_lower_kw[-1] < sub.max_error_kw[-1] < 2 * sub.bound_upper_kw[-1]
    assert np.array_equal(grid.demand_kw, (sums_w + own.watts) / 1000)
    assert (grid.k[-1], fleet.meters[-1]) == (0, 4 * 260)
    places = {s.feeder: (s.parent, s.children, s.rating_kw) for s in rig.view.feeders().items}
    assert (places["sub"], places["grid"]) == (("grid", 2, 700), (FLEET, 1, None))
    assert [s.feeder for s in rig.view.feeders(parent="sub", order="loading").items] == ["a", "b"]

    rig.send(pick(windows[0], 3, revision=2, meters=261, watts=windows[0].watts[3] + 1000))
    assert rig.view.windows("grid").demand_kw[3] == pytest.approx(grid.demand_kw[3] + 1)


def test_a_substation_is_overloaded_though_none_of_its_feeders_is(new_rig):
    rig = new_rig(feeders=TREE.replace("700", "600"))
    windows, references = three(100)
    for table in (*windows, *references):
        table.watts[70:76] = 330_000 * table.meters[70:76] // 300 + np.arange(6)
    rig.send(*windows, fleet_of(*windows), *references)
    assert [(a.feeder, a.severity, step_of(a)) for a in rig.said("overload")][:1] == [
        ("sub", "critical", 70)
    ]
    assert {feeder for feeder, _ in told(rig)} == {"sub"}


def test_a_parent_repeats_no_theft_and_finds_one_that_no_feeder_shows(new_rig):
    for robbed, expected in ("a", "a"), ("sub", "sub"):
        rig = new_rig(feeders=TREE.replace("400", "900").replace("700", "2000"))
        windows, references = three(300)
        head_end = pick(references[0], slice(None), feeder="sub", meters=600)
        head_end.watts[:] = references[0].watts + references[1].watts
        head_end.watts[100:] += 90_000
        references[0].watts[100:] += 90_000 * (robbed == "a")
        rig.send(*windows, fleet_of(*windows), *references, head_end)
        assert told(rig) == [(expected, "error_drift")]


def test_a_substations_blackout_is_one_alert(new_rig):
    rig = new_rig(feeders=TREE)
    windows, references = three()
    head_end = pick(references[0], slice(None), feeder="sub", meters=600)
    head_end.watts[:] *= 2
    for table in (*references[:2], head_end):
        table.watts[30:40] = 0
    windows[:2] = (pick(table, np.r_[:30, 40:60]) for table in windows[:2])
    rig.send(*windows, fleet_of(*windows), *references, head_end)
    assert [(a.feeder, a.kind, a.related) for a in rig.said()] == 2 * [
        ("sub", "blackout", ("a", "b"))
    ]
    assert rig.view.windows(FLEET).total_meters[[29, 30, 40]].tolist() == [900, 300, 900]
    assert rig.view.windows(FLEET).unpowered_meters[[29, 30, 40]].tolist() == [0, 600, 0]


def test_an_asset_with_only_a_head_end_is_watched_and_is_no_theft_on_its_parent(new_rig):
    rig = new_rig(feeders=TREE + 'pump = {parent = "sub", rating_kw = 150}')
    windows, references = three(200)
    pump = pick(references[0], slice(None), feeder="pump", meters=UNKNOWN, watts=100_000)
    pump.watts[150] = 160_000
    rig.send(pick(pump, slice(151)))
    summary = rig.view.feeder("pump")
    assert (summary.loading, summary.latest.meters, summary.firing) == (1.0667, 0, ["overload"])
    head_end = pick(pump, slice(None), feeder="sub", meters=600)
    head_end.watts[:] += references[0].watts + references[1].watts
    rig.send(*windows, fleet_of(*windows), *references, pump, head_end)
    assert [pair for pair in told(rig) if pair[1] != "loading_high"] == [("pump", "overload")]
    assert rig.view.feeder("sub").latest.k == 200


def test_an_overload_outlasts_a_head_end_that_stops(new_rig):
    rig = new_rig(feeders=TREE + "pump.rating_kw = 150")
    windows, references = three()
    pump = pick(references[0], slice(20), feeder="pump", meters=UNKNOWN)
    pump.watts[:] = 160_000 + np.arange(20)
    rig.send(*windows, fleet_of(*windows), *references, pump)
    assert story(rig.said("overload")) == [("overload", "firing")]


def test_a_doubted_head_end_is_not_believed_before_the_meters_can_agree(new_rig):
    rig = new_rig(feeders="[defaults]\nrating_kw = 400")
    windows, references = field_feed(80)
    references.watts[40:] //= 1000
    # Large enough to bear no mark of the wrong unit, while the windows lag.
    references.watts[60:] = np.arange(5000, 5020)
    rig.send(pick(windows, slice(60)), references)
    assert story(rig.said()) == [("head_end_doubted", "firing")]


def test_noise_that_makes_a_new_feeder_seem_to_export_sets_no_reading_aside(new_rig):
    rig = new_rig()
    windows, references = field_feed(20, meters=20, reporting=20, count=20)
    windows.watts[:] = references.watts * np.where(np.arange(20) < 3, -0.5, 1)
    rig.send(windows, references)
    assert {row.observation for row in rig.view.windows("north").rows()} == {"observed"}


@pytest.mark.parametrize("sign", [1, -1], ids=["demand", "export"])
def test_a_reversed_head_end_is_one_alert_whichever_way_the_power_flows(rig, sign):
    windows, references = field_feed(80, reporting=300)
    noise_w = windows.watts - references.watts
    references.watts[:] *= 3 * sign
    windows.watts[:] = references.watts + noise_w
    references.watts[70:] *= -1
    rig.send(pick(windows, slice(70)), pick(references, slice(70)))
    for step in range(70, 77):
        rig.send(pick(windows, step), pick(references, step))
    assert story(rig.said()) == [("head_end_doubted", "firing")]


def test_a_mistyped_head_end_adds_nothing_to_the_fleet(new_rig):
    rig = new_rig(feeders=TREE)
    windows, references = three()
    typo = pick(references[0], slice(20), feeder="A", meters=UNKNOWN)
    rig.send(*windows, fleet_of(*windows), *references, typo)
    measured_kw = sum(table.watts for table in references) / 1000
    assert np.array_equal(rig.view.windows(FLEET).load_kw, measured_kw)


def test_a_parent_uses_the_head_ends_of_those_children_that_have_one(new_rig):
    rig = new_rig(feeders=TREE.replace("400", "900"))
    windows, references = three(100)
    references[0].watts[50:] += 400_000
    rig.send(*windows, fleet_of(*windows), references[0])
    a, b, sub = (rig.view.windows(name) for name in ("a", "b", "sub"))
    assert np.abs(sub.load_kw - a.load_kw - b.load_kw)[50:].max() < 0.01
    (overload,) = rig.said("overload")
    assert (overload.feeder, overload.severity, step_of(overload)) == ("sub", "warning", 50)


def test_an_edit_takes_effect_and_touches_only_its_assets(new_rig, monkeypatch):
    rig = new_rig(feeders=TREE)
    windows, references = three()
    rig.send(*windows, fleet_of(*windows), *references)
    evaluate, ratings = Evaluator.evaluate, set()

    def noting(self, states, facts, block):
        ratings.update(facts["rating_kw"].tolist())
        return evaluate(self, states, facts, block)

    monkeypatch.setattr(Evaluator, "evaluate", noting)
    edit(rig, TREE + "c.rating_kw = 250")
    assert story(rig.said("overload")) == [("overload", "firing")]
    assert ratings == {250, np.inf}

    edit(rig, TREE + 'c = {parent = "sub", rating_kw = 450}')
    fresh = new_rig(feeders=rig.settings.feeder_file.read_text())
    fresh.send(*windows, fleet_of(*windows), *references)
    assert rig.results() == fresh.results()
    assert rig.view.feeder("sub").latest.meters == 3 * 260


def test_a_bad_edit_leaves_the_last_good_file_in_force(new_rig):
    rig = new_rig(feeders=TREE)
    windows, _ = three()
    rig.send(joined(*windows), fleet_of(*windows))
    edit(rig, TREE + 'grid.parent = "a"')
    for _ in range(2):
        assert "circle: 'a' → 'sub' → 'grid' → 'a'" in rig.view.progress().feeder_file_problem
        assert rig.view.feeder("sub").rating_kw == 700
        rig.restart()
    edit(rig, TREE.replace("700", "800"))
    assert (rig.view.progress().feeder_file_problem, rig.view.feeder("sub").rating_kw) == (
        None,
        800,
    )


@pytest.mark.parametrize(
    "text",
    [
        "feeder,parent,rating_kw,loss_factor,Street\n007,sub,630.5,4%,High St\nsub,,2000,,\n",
        "\ufeffRegister\r\n\r\nAsset ID;Parent;Rating (kW);Loss factor\r\n"
        "007 ;sub;630,5;0,04\r\nsub;;2000;\r\n",
    ],
)
def test_a_register_in_csv(tmp_path, text):
    (tmp_path / "assets.csv").write_text(text)
    assert load_feeders(tmp_path / "assets.csv", FeederFacts(sensor_error=0.01)).feeders == {
        "007": FeederFacts(630.5, 0.04, 0.01, parent="sub"),
        "sub": FeederFacts(2000, sensor_error=0.01),
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("feeder,parent\na,a", "circle: 'a' → 'a'"),
        ("feeder,parent\na,b\na,c", "line 3: 'a' has a row already"),
        ("feeder,parent,rating_kva\na,b,5", "if it is rating_kw, name it so"),
        ("feeder,rating_kw\na,1,250", "more cells than the header"),
        ("feeder;rating_kw\na;1.250", "two ways"),
        ("feeder,rating_kw\na,big", "line 2: rating_kw must be a plain number"),
        ("feeder,loss_factor\na,4", "loss_factor"),
        ("a,b\n1,2", "no header"),
    ],
)
def test_a_bad_register_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "assets.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_feeders(tmp_path / "assets.csv", FeederFacts())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('asset,rating_kw,note\na,1,"old\nb,2,\n', "stray quote"),
        ("asset,rating_kw\n", "no assets"),
        ("asset,parent\na,Sub\nsub,\n", "only in case"),
    ],
)
def test_a_register_that_would_lose_assets_is_refused(tmp_path, text, cause):
    (tmp_path / "assets.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_feeders(tmp_path / "assets.csv", FeederFacts())


def test_a_registers_other_columns_are_passed_over(tmp_path):
    text = 'asset;feeder;rating_kw;sensor_id;loss_date\n"T1";F1;630;9;"May, 2020"\n'
    (tmp_path / "assets.csv").write_text(text)
    assert load_feeders(tmp_path / "assets.csv", FeederFacts()).facts("T1").rating_kw == 630


def test_a_registers_sum_is_no_asset_unless_it_is_in_the_tree(tmp_path, caplog):
    path = tmp_path / "assets.csv"
    path.write_text("asset,rating_kw,parent\nT1,630,\nTotal,n/a,\nSUM,40,T1\nTotal,670,\n```\n")
    assert list(load_feeders(path, FeederFacts()).feeders) == ["T1", "SUM"]
    assert "'Total' is passed over" in caplog.text
    path.write_text("asset,rating_kw,parent\nT1,630,Total\nTotal,1030,\n")
    assert load_feeders(path, FeederFacts()).facts("Total").rating_kw == 1030
