"""The paper's experiment, at a few rounds."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochroute as sr
from stochroute.cli.main import app
from stochroute.experiments.paper import reproduce as paper
from stochroute.experiments.paper.model import PaperSetting, burnt_in_state, paper_model
from stochroute.experiments.paper.result import PUBLISHED
from stochroute.planning.planners.one_search import MaxSpeed
from stochroute.report.paper import paper_figure
from stochroute.traffic.sampling.sampler import Region

SMALL = {"rounds": 2, "trajectories": 2, "k": 4, "m": 6, "seed": 7}


@pytest.fixture(scope="module")
def result():
    return sr.reproduce_paper(**SMALL, workers=1)


def test_the_model_is_the_papers_own():
    model = paper_model(PaperSetting())
    assert (len(model.network.node_ids), model.network.n_links) == (61, 144)
    assert (model.flow.step_s / 60, model.flow.anchored) == (pytest.approx(0.01), False)
    assert sorted(set(1 / model.flow.share)) == pytest.approx([1, 2, 3])
    extras = (model.deviations.keep, model.incidents.rate_per_s, model.turns.delay_s)
    assert not any(values.any() for values in extras)
    assert not any(getattr(planner, "blends", False) for planner in paper.paper_planners().values())


def test_averaging_steps_into_frames_leaves_the_dynamics_alone():
    fine, coarse = (
        burnt_in_state(Region(paper_model(PaperSetting(steps_per_frame=n))), seed=3) for n in (1, 5)
    )
    assert coarse.volume == pytest.approx(fine.volume, abs=1e-3)


@pytest.mark.parametrize("equation", ["conserving", "printed"])
def test_the_two_methods_without_forecasts_land_near_the_published_costs(equation):
    protocol = paper.Protocol(planners={"max-speed": MaxSpeed()}, trajectories=1, seed=11)
    rounds = [paper.run_round(protocol, (PaperSetting(equation=equation), n))[0] for n in range(64)]
    costs = pd.concat(map(pd.DataFrame, rounds)).groupby("method")["cost_min"].mean()
    assert costs.to_dict() == pytest.approx({"max-speed": 7.0, "omniscient": 6.0}, abs=0.4)


def test_omniscient_is_never_beaten_on_any_trajectory(result):
    costs = result.trips.pivot_table("cost_min", ["equation", "round", "trajectory"], "method")
    assert costs.shape == (2 * 2 * 2, 8)
    assert costs.ge(costs["omniscient"] - 1e-9, axis=0).all(axis=None)
    assert costs["omniscient"].is_unique


def test_intervals_are_paired_over_rounds(result):
    trips = result.trips.query("equation == 'printed'")
    costs = trips.pivot_table("cost_min", "round", "method")
    expected = stats.ttest_rel(costs["max-speed"], costs["omniscient"]).confidence_interval()
    row = result.comparisons.set_index(["equation", "method", "baseline"]).sort_index()
    found = row.loc[("printed", "max-speed", "omniscient"), ["low_min", "high_min"]]
    assert found.tolist() == pytest.approx(list(expected))


@pytest.mark.slow
def test_two_workers_give_the_same_table(result, cli):
    flags = [f"--{name}={value}" for name, value in SMALL.items()]
    printed, expected = (
        json.loads(cli("paper", *flags, "--workers=2", "--json").stdout),
        result.to_dict(),
    )
    assert list(printed["methods"]) == list(PUBLISHED)
    for document in (printed, expected):
        for row in (*document["methods"].values(), *document["methods_as_printed"].values()):
            assert row.pop("decision_ms") > 0
    assert printed == expected


def test_the_command_prints_both_tables_and_writes_the_trips(result, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(paper, "reproduce_paper", lambda **_: result)
    app(["paper", "-o", str(tmp_path / "trips.csv")], standalone_mode=False)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("snapshot")]
    for line, table in zip(lines, (result.methods, result.methods_as_printed), strict=True):
        assert line.split()[1] == f"{table.loc['snapshot', 'mean_min']:.2f}"
        assert "7.09 ± 1.14" in line
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "trips.csv"), result.trips)


def test_the_figure_draws_the_results_own_numbers(result):
    panels = {axes.get_title().split(":")[0]: axes for axes in paper_figure(result).axes}
    assert panels["Table 1"].lines[0].get_xdata() == pytest.approx(
        result.methods["mean_min"].values
    )
    against_k = result.sweep.query("varied == 'k'")[["k", "mean_min"]].to_numpy()
    assert panels["Best-of-k with M = 6"].lines[0].get_xydata() == pytest.approx(against_k)
    assert (np.diff(panels["Figure 1a"].lines[-1].get_ydata()) <= 0).all()
    later = panels["Figure 1b"].collections[0].get_array()
    assert later[:, :3].mean() < later[:, -3:].mean() - 5


@pytest.mark.parametrize(
    "options", [{"rounds": 1}, {"trajectories": 0}, {"k": 1.5}, {"m": -1}, {"workers": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(sr.InputError, match=f"{next(iter(options))} must be"):
        sr.reproduce_paper(**options)
