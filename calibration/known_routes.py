"""Real taxi fares on their known routes, alone and chained as a tour: docs/results/real-trips.md.

Usage: python calibration/known_routes.py DATA_FOLDER --city NAME --model FILE [--tuning]

`real_trips.py --keep` makes the model. With --tuning, training fares show how alike one driver is.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from real_trips import CITIES, describe, load
from scipy.special import ndtri

import stochroute as sr
from stochroute.calibration.vehicles.evidence import sample_span
from stochroute.io.tables.times import to_datetimes
from stochroute.observations.vehicles.matching.matcher import match_traces_to
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.spans import piece_spans
from stochroute.observations.vehicles.traces.read import read_traces
from stochroute.planning.objectives import quantile
from stochroute.routing.tours.orders import driver_scores

MOST_FARES, CHAIN, SAMPLES = 4000, 5, 128
LONGEST_BREAK_S = 3600


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--city", choices=CITIES, required=True)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("--tuning", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sr.StochrouteWarning)
    city, model = CITIES[options.city], sr.load_model(options.model)
    points = load(
        options.data / "trips" / options.city, city, "train" if options.tuning else "test"
    )[1]
    if "cab" in points:
        points = points[points.cab.isin(points.cab.unique()[:: 20 if options.tuning else 5])]
    log = read_traces(points, model.network, VehicleOptions(**city.reading))
    matched = match_traces_to(model.network, log.where(log.in_service))
    spans = piece_spans(model.network, matched)
    unbroken = (np.bincount(spans.trip)[spans.trip] == 1) & (matched.share[spans.trip] == 1)
    spans = spans.take(unbroken & (spans.duration_s >= 60))
    spans = spans.take(np.arange(len(spans)) < MOST_FARES)
    fares = pd.DataFrame({"duration_s": spans.duration_s, "depart": to_datetimes(spans.depart_s)})

    # The futures of one seed are keyed by weekday and time, so a cab's fares share their day.
    cab = pd.Series(matched.traces.vehicles[spans.trip])
    shift = ((cab != cab.shift()) | (np.diff(spans.depart_s, prepend=0) > LONGEST_BREAK_S)).cumsum()
    place = shift.groupby(shift).cumcount()
    chain = shift * 1000 + place // CHAIN
    alone_s, chained_s = np.empty((2, len(spans), SAMPLES))
    for n in range(len(spans)):
        trip, driving_s = sample_span(model, spans, n, SAMPLES, int(chain[n]))
        route, scores = tuple(spans.leg(n).route), driver_scores(CHAIN, SAMPLES, int(chain[n]))
        alone_s[n] = trip.whole_times(route, driving_s, known_route=True)
        own = scores[place[n] % CHAIN]
        chained_s[n] = trip.whole_times(route, driving_s, known_route=True, scores=own)

    ranges = {f"p{p}_s": quantile(alone_s, p / 100) for p in (10, 50, 90)}
    describe("On the known route", fares.assign(**ranges))
    xy, start = matched.traces.xy, matched.traces.start
    ends = np.hstack([xy[start[spans.trip]], xy[start[spans.trip + 1] - 1]])
    asked = pd.DataFrame(ends, columns=["from_lon", "from_lat", "to_lon", "to_lat"])
    planned = sr.plan_batch(model, asked.assign(depart=fares.depart), seed=0, workers=1).trips
    describe("From the ends alone", fares.join(planned))

    rank = pd.Series(
        ndtri(((alone_s < spans.duration_s[:, None]).sum(axis=1) + 0.5) / (SAMPLES + 1))
    )
    chains = [own for own in chain.groupby(chain).indices.values() if len(own) == CHAIN]
    if chains:
        between = np.corrcoef(rank.to_numpy()[chains].T)[np.triu_indices(CHAIN, 1)].mean()
        print(f"{len(chains)} chains of {CHAIN} fares; their scores correlate by {between:.2f}")
        independent_s = np.random.default_rng(0).permuted(alone_s, axis=1)
        ways = {
            "As a tour": chained_s,
            "Independent legs": independent_s,
            "Summed quantiles": np.sort(alone_s),
        }
        for name, times_s in ways.items():
            sums = {f"p{p}_s": quantile(times_s[chains].sum(axis=1), p / 100) for p in (10, 50, 90)}
            describe(
                name, pd.DataFrame(sums).assign(duration_s=spans.duration_s[chains].sum(axis=1))
            )


if __name__ == "__main__":
    main()
