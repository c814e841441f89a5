from dataclasses import replace

import numpy as np
import pytest

from stochroute import InputError, load_network
from stochroute.networks.sources.builtin import corridor_network


def test_the_grid_has_the_counts_of_the_paper():
    grid = load_network("grid61")
    assert (len(grid.node_ids), len(grid.link_index)) == (61, 144)
    turns_round = grid.link_to[grid.turn_to] == grid.link_from[grid.turn_from]
    dead_ends = {grid.node_ids[node] for node in grid.link_to[grid.turn_from[turns_round]]}
    assert dead_ends == {"A2", "A8", "B1", "B9", "H1", "H9", "I2", "I8"}
    assert not grid.turn_delay_s.any()


def test_a_corridor_is_a_chain():
    corridor = corridor_network(["a", "b", "c"], [100, 200, 50], 3, 30.0)
    assert [corridor.successors(link).tolist() for link in range(3)] == [[1], [2], []]
    assert corridor.node_xy[:, 0].tolist() == [0, 100, 300, 350]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("turn_to", -1), ("turn_to", 10**6), ("link_from", 10**6), ("link_to", -1),
        ("original", 10**6), ("turn_start", 10**6), ("shape_start", 0), ("way_start", -1),
        ("length_m", 0), ("length_m", np.nan), ("free_speed_mps", np.inf), ("lanes", 0),
        ("road_class", 6), ("turn_delay_s", -1), ("turn_delay_s", np.nan), ("shape_xy", np.nan),
        ("node_xy", 91),
    ],
)  # fmt: skip
def test_impossible_values_and_sizes_are_refused(town, field, value):
    values = getattr(town, field).copy()
    with pytest.raises(InputError, match="invalid"):
        replace(town, **{field: values[:-1]})
    values[1] = value
    with pytest.raises(InputError, match="invalid"):
        replace(town, **{field: values})
