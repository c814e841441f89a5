"""Plan on a graph from OSMnx, and hand the result back to GeoPandas.

    python examples/osmnx_graph.py

This reads a small invented town from a file, so it works offline. For a real one, use
`ox.graph_from_place("Heidelberg, Germany", network_type="drive")`. A graph holds no turn
restrictions; give stochroute the map file itself to have them obeyed.
"""

from pathlib import Path

import osmnx as ox

import stochroute as sr

graph = ox.graph_from_xml(Path(__file__).parents[1] / "networks" / "town.osm")
west, *_, east = sorted(graph.nodes, key=lambda node: graph.nodes[node]["x"])

model = sr.load_model(graph, traffic="heavy")
plan = sr.plan(model, f"node:{west}", f"node:{east}", depart="08:00", seed=1)
print(plan, "by", ", ".join(plan.streets))
print(plan.to_gdf().drop(columns="geometry").select_dtypes("number").round(1).to_string())
plan.plot("route.html")
