"""Write the sample taxis: noisy traces of cars whose speeds are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import stochroute as sr

TOWN = Path(__file__).parents[1] / "town.osm"
CRUISING, CRAWLING = 0.8, 0.3  # shares of the speed limit
DRIVER_SD, GPS_ERROR_M = 0.1, 5.0
_METRES_PER_DEGREE = np.array([71_500, 111_200])


class Local(sr.Planner):
    """A driver who knows how fast each street is at this hour."""

    def choose(self, situation: sr.Situation) -> tuple[int, ...]:
        return situation.fastest_route(true_speeds(situation.network, situation.time_s))


def true_speeds(network: sr.Network, time_s: float) -> np.ndarray:
    """Each link's speed in m/s for a trip that leaves at this time of day."""
    jammed = (np.array(network.street_names) == "High Street") & (7 <= time_s / 3600 < 9)
    return network.free_speed_mps * np.where(jammed, CRAWLING, CRUISING)


def drive(
    count: int, first_day: str, days: int, *, seed: int, step_s: float = 20, slowdown: float = 1
) -> pd.DataFrame:
    """The points of `count` trips from 06:00 to 11:00, with the link that each is really on."""
    network, random = sr.load_network(TOWN), np.random.default_rng(seed)
    model, lines = sr.load_model(network), network.to_gdf().set_index("link_id").geometry
    trips = []
    for trip in range(count):
        ends = [f"node:{node}" for node in random.choice(network.node_ids, 2, replace=False)]
        depart_s = random.uniform(6, 11) * 3600
        route = sr.plan(
            model, *ends, depart=depart_s, planner=Local(), alternatives=0, seed=0
        ).links
        links, pace = [network.link_index[name] for name in route], random.lognormal(0, DRIVER_SD)
        speed_mps = true_speeds(network, depart_s)[links]
        signalled = np.isin(links, network.turn_from[network.turn_signalled])
        wait_s = np.append(np.maximum(random.uniform(-30, 30, len(links)) * signalled, 0)[:-1], 0)
        link_s = slowdown * pace * network.length_m[links] / speed_mps
        # Progress counts links, and stands still during each wait.
        knots_s = np.cumsum([0, *np.column_stack([link_s, wait_s]).ravel()])
        time_s = np.append(np.arange(0, knots_s[-1] - 1, step_s), round(knots_s[-1]))
        progress = np.interp(time_s, knots_s, np.arange(1, len(knots_s) + 1) // 2)
        on = np.minimum(progress.astype(int), len(links) - 1)
        places = shapely.line_interpolate_point(
            lines[route].values[on], progress - on, normalized=True
        )
        xy = shapely.get_coordinates(places)
        xy += random.normal(0, GPS_ERROR_M, xy.shape) / _METRES_PER_DEGREE
        since_s = 86_400 * (trip % days) + round(depart_s) + time_s
        columns = {
            "id": f"trip{trip}",
            "time": pd.Timestamp(first_day) + pd.to_timedelta(since_s, "s"),
            "lat": xy[:, 1].round(5),
            "lon": xy[:, 0].round(5),
            "true_link": np.array(route)[on],
        }
        trips.append(pd.DataFrame(columns))
    return pd.concat(trips, ignore_index=True)


def ends_of(points: pd.DataFrame) -> pd.DataFrame:
    """The same trips as a table of recorded trips."""
    first, last = (points.groupby("id", sort=False).agg(end) for end in ("first", "last"))
    columns = {"from_lat": first.lat, "from_lon": first.lon, "to_lat": last.lat, "to_lon": last.lon}
    duration_s = (last.time - first.time).dt.total_seconds()
    return pd.DataFrame(columns | {"depart": first.time, "duration_s": duration_s}).reset_index()


if __name__ == "__main__":
    folder, packing = Path(__file__).parent, {"method": "gzip", "mtime": 0}
    traces = drive(500, "2026-03-02", 5, seed=1).drop(columns="true_link")
    traces.to_csv(folder / "traces.csv.gz", index=False, compression=packing)
    ends_of(drive(100, "2026-03-09", 1, seed=2)).to_csv(folder / "trips.csv", index=False)
