"""Tiny SUMO scenarios, built with the real netconvert."""

import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from stochroute.io.files import scratch_folder
from stochroute.microsim.process import run_tool
from stochroute.microsim.runs import Run, start_run
from stochroute.microsim.scenario.background import load_background
from stochroute.networks.sources.sumo import read_sumo_network

# in -> approach -> fork, then main1 -> main2 or the longer side1 -> side2, then join -> out.
# `approach` has two lanes: the right one leads to main1, and the left one to side1.
# `tiny` is a few metres long, `bus` is closed to cars, and a signal stands at the end of `join`.
_NODES = {
    "a": (-300, 0), "b": (0, 0), "c": (300, 0), "d": (600, 0), "e": (900, 0), "s": (600, 350),
    "f": (1100, 0), "g": (1104, 0), "h": (1400, 0), "k": (1100, -200),
}  # fmt: skip
_EDGES = {
    "in": "ab", "approach": "bc", "main1": "cd", "main2": "de", "side1": "cs", "side2": "se",
    "join": "ef", "tiny": "fg", "out": "gh", "bus": "kf",
}  # fmt: skip
_EXTRA = {"approach": 'numLanes="2"', "bus": 'allow="bus"'}
_CONNECTIONS = """<connections>
  <connection from="approach" to="main1" fromLane="0" toLane="0"/>
  <connection from="approach" to="side1" fromLane="1" toLane="0"/>
</connections>"""

MAIN = "in approach main1 main2 join tiny out"
SIDE = "in approach side1 side2 join tiny out"
STEADY = f'<flow id="f" begin="0" end="600" period="8"><route edges="{MAIN}"/></flow>'
ALWAYS_GREEN = (
    '<tlLogic id="f" programID="open" type="static"><phase duration="90" state="GG"/></tlLogic>'
)


def blockage(depart, duration=900):
    """A car that stands near the start of main2."""
    return (
        f'<vehicle id="wreck" depart="{depart}" departPos="100"><route edges="main2"/>'
        f'<stop lane="main2_0" endPos="101" duration="{duration}"/></vehicle>'
    )


@cache
def _fork_xml():
    signal = {"f": 'type="traffic_light"'}
    nodes = (
        f'<node id="{n}" x="{x}" y="{y}" {signal.get(n, "")}/>' for n, (x, y) in _NODES.items()
    )
    edges = (
        f'<edge id="{edge}" from="{a}" to="{b}" speed="15" {_EXTRA.get(edge, "")}/>'
        for edge, (a, b) in _EDGES.items()
    )
    with scratch_folder() as folder:
        (folder / "n.xml").write_text(f"<nodes>{''.join(nodes)}</nodes>")
        (folder / "e.xml").write_text(f"<edges>{''.join(edges)}</edges>")
        (folder / "c.xml").write_text(_CONNECTIONS)
        run_tool(
            "netconvert", ["-n", "n.xml", "-e", "e.xml", "-x", "c.xml", "-o", "o.xml"], cwd=folder
        )
        return (folder / "o.xml").read_text()


@cache
def fork_network():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fork.net.xml"
        path.write_text(_fork_xml())
        return read_sumo_network(path)


def write_fork(folder, routes=STEADY, *, additional=ALWAYS_GREEN, options=None):
    """The fork scenario in `folder`; returns its .sumocfg."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "fork.net.xml").write_text(_fork_xml())
    (folder / "fork.rou.xml").write_text(f"<routes>{routes}</routes>")
    (folder / "fork.add.xml").write_text(f"<additional>{additional}</additional>")
    settings = {
        "net-file": "fork.net.xml",
        "route-files": "fork.rou.xml",
        "additional-files": "fork.add.xml",
        **(options or {}),
    }
    lines = "".join(f'<{name} value="{value}"/>' for name, value in settings.items())
    config = folder / "fork.sumocfg"
    config.write_text(f"<configuration>{lines}</configuration>")
    return config


@contextmanager
def running(config, *, seed=1, incidents=0, options=None):
    """The fork scenario at its first step."""
    run = Run(0, seed, 1.0, incidents)
    with (
        scratch_folder() as folder,
        start_run(
            load_background(config), fork_network(), run, folder, options=options or {}
        ) as on,
    ):
        yield on


def links(edges):
    """The fork's link indices of some edge ids."""
    return tuple(fork_network().link_index[edge] for edge in edges.split())
