"""The same closure in SUMO and in a model that has seen only the open roads."""

from xml.etree import ElementTree

import numpy as np

import stochroute as sr
from stochroute.microsim.process import run_tool

# A grid of 5 by 3 junctions, 300 m apart. Row 1 is the middle one.
COLUMNS = "ABCDE"


def write_grid(folder, through_vps, closed=None):
    """Cars cross the grid along every row and column, and choose their routes as they leave."""
    folder.mkdir(parents=True)
    grid = ["--grid", "--grid.x-number=5", "--grid.y-number=3", "--grid.length=300"]
    signalled = ",".join(f"{column}{row}" for column in COLUMNS for row in range(3))
    more = ["--grid.attach-length=300", f"--tls.set={signalled}"]
    run_tool("netgenerate", [*grid, *more, "--no-turnarounds", "-o", "g.net.xml"], cwd=folder)
    trips = [(f"left{r}A{r}", f"E{r}right{r}", through_vps) for r in range(3)]
    trips += [(f"right{r}E{r}", f"A{r}left{r}", 0.03) for r in range(3)]
    trips += [(f"bottom{n}{c}0", f"{c}2top{n}", 0.03) for n, c in enumerate(COLUMNS)]
    flows = "".join(
        f'<flow id="f{n}" begin="0" end="2400" probability="{vps}" from="{a}" to="{b}"/>'
        for n, (a, b, vps) in enumerate(trips)
    )
    (folder / "g.rou.xml").write_text(f"<routes>{flows}</routes>")
    if closed:
        (folder / "c.xml").write_text(f'<edges><edge id="{closed}" allow="bus"/></edges>')
        run_tool("netconvert", ["-s", "g.net.xml", "-e", "c.xml", "-o", "g.net.xml"], cwd=folder)
    options = {"net-file": "g.net.xml", "route-files": "g.rou.xml", "end": 2700}
    lines = "".join(f'<{name} value="{value}"/>' for name, value in options.items())
    (folder / "g.sumocfg").write_text(f"<configuration>{lines}</configuration>")
    return folder / "g.sumocfg"


def sumo_times_s(config, seeds=range(4, 9)):
    """The mean time of each row's eastward trips, once the grid has filled, in the median run."""
    means_s = []
    for seed in seeds:
        times_s = [[], [], []]
        options = ["--tripinfo-output=t.xml", f"--seed={seed}"]
        run_tool("sumo", ["-c", config.name, *options], cwd=config.parent)
        for trip in ElementTree.parse(config.parent / "t.xml").iter("tripinfo"):
            row = int(trip.get("id")[1:].split(".")[0])
            if row < 3 and 600 < float(trip.get("depart")) < 1800:
                times_s[row].append(float(trip.get("duration")))
        means_s.append([np.mean(own) for own in times_s])
    return np.median(means_s, axis=0)


def our_times_s(model, closed=None):
    """The same from the model, over departures that cover the signals' cycle."""
    ends = [(f"link:left{r}A{r}", f"link:E{r}right{r}") for r in range(3)]
    return np.array(
        [
            np.mean(
                [
                    sr.plan(
                        model, *own, depart=1200 + 10 * n, closed=closed, alternatives=0, seed=n
                    ).travel_time.mean()
                    for n in range(9)
                ]
            )
            for own in ends
        ]
    )


def slowdowns_s(folder, through_vps, edge):
    """The seconds that a closed edge adds to each row's trips: ours, and SUMO's."""
    config = write_grid(folder / "open", through_vps)
    model = sr.calibrate(sumo=config, runs=4, closure_runs=0, demand=(1, 1), seed=2, workers=1)
    closed_s = sumo_times_s(write_grid(folder / edge, through_vps, edge))
    return our_times_s(model, f"link:{edge}") - our_times_s(model), closed_s - sumo_times_s(config)
