"""How much of 27 tracks' checked routes the map matcher finds (Kubička et al. 2015).

Usage: python calibration/tracks.py DATA_FOLDER

A track's share is the length common to the matched and the true route, over the length of the
longer. The matcher's few parameters were chosen on these tracks.
"""

import argparse
from collections import Counter
from pathlib import Path

import osmium
import pandas as pd

import stochroute as sr


def way_lengths_m(path: Path) -> dict[int, float]:
    ways = (part for part in osmium.FileProcessor(str(path)).with_locations() if part.is_way())
    return {way.id: osmium.geom.haversine_distance(way.nodes) for way in ways}


def share_right(matched: list[int], true: list[int], length_m: dict[int, float]) -> float:
    def metres(ways: Counter[int]) -> float:
        return sum(length_m[way] * times for way, times in ways.items())

    ours, theirs = Counter(matched), Counter(true)
    return metres(ours & theirs) / max(metres(ours), metres(theirs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data / "tracks"
    routes, shares = pd.read_csv(folder / "true_routes.csv.gz"), {}
    for path in sorted(folder.glob("*.osm.pbf")):
        name = path.name.partition(".")[0]
        network, points = sr.load_network(path), pd.read_csv(folder / f"{name}.csv.gz")
        true, length_m = routes.osm_way_id[routes.id == int(name)].tolist(), way_lengths_m(path)
        shares[int(name)] = {
            f"{step} s": share_right(
                sr.match(network, points[::step]).table.osm_way_ids.sum(), true, length_m
            )
            for step in (1, 30)
        }
    table = 100 * pd.DataFrame(shares).T
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(1).to_string())


if __name__ == "__main__":
    main()
