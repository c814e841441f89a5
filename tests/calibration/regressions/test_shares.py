import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from stochroute.calibration.regressions.turning_shares import (
    link_sums,
    prior_choice,
    shares_from_link_counts,
    shares_from_turn_counts,
)
from stochroute.networks.assemble import Link, assemble
from stochroute.networks.sources.builtin import grid61
from stochroute.networks.turns import junction_turns, with_turns


def one_way_streets(nodes, names):
    links = [Link(name, name[0], name[1], 200.0, 14.0) for name in names]
    network = assemble(nodes, links, name="streets", kind="grid")
    return with_turns(network, *junction_turns(network))


# Turns: wc→ce, wc→cn, sc→ce, sc→cn.
CROSS = one_way_streets(
    {"w": (-1, 0), "s": (0, -1), "c": (0, 0), "e": (1, 0), "n": (0, 1)}, ["wc", "sc", "ce", "cn"]
)
# Turns: ab→bc, ab→bd, bc→ce, bd→df.
FORK = one_way_streets(
    {"a": (0, 0), "b": (1, 0), "c": (2, 1), "d": (2, -1), "e": (3, 1), "f": (3, -1)},
    ["ab", "bc", "bd", "ce", "df"],
)


def test_counted_turns_give_their_part_of_all_that_left():
    counts, left = np.array([6000.0, 2000, 1, 0]), np.array([10_000.0, 1, 6001, 2000])
    fit = shares_from_turn_counts(CROSS, counts, left=left)
    np.testing.assert_allclose(fit.share[:2], [0.6, 0.2], atol=1e-3)
    assert fit.undetermined.tolist() == [False, False, True, True]
    assert 0.3 < fit.share[3] < 0.7  # never driven, but straight on


def test_with_speeds_the_shares_reproduce_the_counted_flows():
    speed = np.array([10.0, 10, 12, 4])
    share = shares_from_turn_counts(CROSS, np.full(4, 1e5), speed_mps=speed).share
    np.testing.assert_allclose(share[:2], [0.25, 0.75], atol=1e-3)


def test_an_uncounted_turn_keeps_its_prior():
    fit = shares_from_turn_counts(CROSS, np.array([np.nan, 500, 300, 300]))
    assert fit.undetermined.tolist() == [True, False, False, False]
    assert fit.share[0] > fit.share[1] > 0.1


def test_the_prior_learns_the_networks_habit():
    grid = grid61()
    turning = np.isclose(np.abs(grid.turn_angle_deg), 90)
    unseen = grid.turn_from == grid.link_index["D5-E5"]
    assert prior_choice(grid)[unseen & turning].max() < 0.25
    counts = np.where(unseen, np.nan, np.where(turning, 100.0, 5.0))
    share = shares_from_turn_counts(grid, counts).share
    assert share[unseen & turning].min() > 3 * share[unseen & ~turning].max()


def test_link_counts_reveal_who_feeds_whom_where_the_means_cannot():
    rng = np.random.default_rng(1)
    west, south = rng.poisson(rng.uniform(10, 70, (2, 500)))
    west_on, south_right = rng.binomial(west, 0.2), rng.binomial(south, 0.8)
    east = west_on + south_right
    counts = np.column_stack([west, south, east, west + south - east]).astype(float)
    counts[rng.random(counts.shape) < 0.1] = np.nan
    fit = shares_from_link_counts(CROSS, counts)
    np.testing.assert_allclose(fit.share, [0.2, 0.8, 0.8, 0.2], atol=0.03)
    assert not fit.undetermined.any()


def test_counts_beyond_a_fork_move_its_shares_but_leave_them_undetermined():
    counts = np.random.default_rng(1).poisson([100, 80, 15], (200, 3)).astype(float)
    fit = shares_from_link_counts(FORK, counts, links=np.array([0, 3, 4]))
    np.testing.assert_allclose(fit.share[:2], [0.8, 0.15], atol=0.07)
    assert fit.undetermined.tolist() == [True, True, False, False]


@settings(max_examples=10)
@given(arrays(float, (6, 4), elements=st.integers(0, 10_000) | st.just(np.nan)))
@pytest.mark.filterwarnings("error")
def test_any_counts_give_possible_shares(counts):
    for fit in (
        shares_from_link_counts(CROSS, counts),
        shares_from_turn_counts(CROSS, counts[0], left=counts[1], speed_mps=counts[2]),
    ):
        assert (fit.share >= 0).all()
        assert (link_sums(CROSS, fit.share) <= 1 + 1e-9).all()


def test_a_counted_feeder_is_measured_beside_an_uncounted_one():
    grid, rng = grid61(), np.random.default_rng(1)
    feeder, fed = grid.link_index["D5-E5"], grid.link_index["E5-E6"]
    links = np.array([feeder, fed, *range(30)])
    counts = rng.poisson(rng.uniform(5, 30, (2000, 1)), (2000, len(links)))  # one shared day
    counts[:, 1] += rng.binomial(counts[:, 0], 0.7)
    fit, turn = (
        shares_from_link_counts(grid, 1.0 * counts, links=links),
        grid.turn_between(feeder, fed),
    )
    assert fit.share[turn] == pytest.approx(0.7, abs=0.1)
    assert not fit.undetermined[turn]
