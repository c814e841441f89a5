"""Tiny hand-made road networks."""

import numpy as np

from stochroute.networks.assemble import Link, assemble
from stochroute.networks.turns import junction_turns, with_turns


def build_network(links, *, banned=(), nodes=None, delays=None, geographic=False, name="test"):
    """A network from (link_id, from_node, to_node, length_m, speed_mps[, lanes]) rows.

    Link indices follow the rows. Cars turn round only at dead ends. `banned` lists
    (link_id, link_id) pairs, and `delays` maps such pairs to seconds; other turns cost nothing.
    `nodes` maps node ids to coordinates; without it they lie on a parabola.
    """
    rows = [Link(str(link), str(start), str(end), *rest) for link, start, end, *rest in links]
    if nodes is None:
        names = dict.fromkeys(node for row in rows for node in (row.from_node, row.to_node))
        nodes = {node: (100.0 * i, 10.0 * i * i) for i, node in enumerate(names)}
    nodes = {str(node): xy for node, xy in nodes.items()}
    network = assemble(nodes, rows, name=name, kind="grid", geographic=geographic)
    source, target = junction_turns(network)
    pairs = [(rows[a].link_id, rows[b].link_id) for a, b in zip(source, target, strict=True)]
    unknown = {*banned, *(delays or {})} - set(pairs)
    assert not unknown, f"no such turns: {unknown}"
    keep = np.array([pair not in banned for pair in pairs], dtype=bool)
    delay_s = np.array([(delays or {}).get(pair, 0.0) for pair in pairs])
    return with_turns(
        network, source[keep], target[keep], delay_s=delay_s[keep], banned=int((~keep).sum())
    )
