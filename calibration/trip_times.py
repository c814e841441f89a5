"""Trip-time errors on unseen SUMO runs, and what each part of the model contributes to them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from cities import SEED, City, parser, print_table

from stochroute import Model
from stochroute.calibration.sumo import whole_trips as trip_fit
from stochroute.calibration.sumo.whole_trips import choose_cohorts, live_states, sampled_times
from stochroute.forecasting.scores import sumo_trips as trip_scores
from stochroute.observations.vehicles.recording import Recording
from stochroute.planning.objectives import quantile
from stochroute.traffic.model import on_varied_days
from stochroute.traffic.parameters import Turns
from stochroute.traffic.state import TrafficState

Change = Callable[[TrafficState], TrafficState]


def without_readings(state: TrafficState) -> TrafficState:
    return TrafficState(time_s=state.time_s)


def variants(model: Model) -> Iterator[tuple[str, Model, Model, Change]]:
    """Each as (name, the model that estimates, the one that samples, a change of the state)."""

    def same(state: TrafficState) -> TrafficState:
        return state

    def volumes_only(state: TrafficState) -> TrafficState:
        return TrafficState(time_s=state.time_s, volume=state.volume)

    turns, parts = model.turns, model.deviations
    yield "The whole model", model, model, same
    yield "No live readings", model, model, without_readings
    plain = {name: value for name, value in model.tables["live"].items() if name != "first"}
    yield "No learnt correction", replace(model, tables={"live": plain}), model, same
    yield "No live turn delays", model, model, lambda state: replace(state, turn_extra_s=None)
    no_signals = Turns(delay_s=turns.delay_s, spread_s=turns.spread_s)
    yield "No signal timings", model, replace(model, turns=no_signals), same
    no_delays = replace(turns, delay_s=0 * turns.delay_s)
    yield "No turn delays", model, replace(model, turns=no_delays), same
    yield "No sampled incidents", model, trip_fit.with_incidents(model, 0), same
    unshared = replace(parts, zone_share=0, network_share=0)
    yield "No noise shared between links", model, replace(model, deviations=unshared), same
    flowing = trip_fit.with_diagram_weight(model, 1)
    yield "Equation 2 at full weight, too", model, flowing, same
    yield "Equation 2 alone, anchored, on live volumes", model, flowing, volumes_only


def errors(runs: list[Recording], estimating: Model, sampling: Model, change: Change) -> str:
    """The error of p50, the bias of the mean and the coverage, on half of the scored cars."""
    times, actual = [], []
    for number, run in enumerate(runs):
        cohorts = choose_cohorts(run, trip_scores.COHORTS_PER_RUN)[::2]
        states = [change(state) for state in live_states(estimating, run.observations, cohorts)]
        times.append(sampled_times(sampling, cohorts, states, samples=32, seed=number))
        actual += [cohort.actual_s for cohort in cohorts]
    times_s, actual_s = np.vstack(times), np.concatenate(actual)
    low, middle, high = (quantile(times_s, level) for level in (0.1, 0.5, 0.9))
    return (
        f"{np.abs(middle - actual_s).mean():.1f} s, {times_s.mean() / actual_s.mean() - 1:+.0%}, "
        f"{np.mean((low <= actual_s) & (actual_s <= high)):.0%}"
    )


def headline(city: City) -> dict[str, str]:
    scores = trip_scores.score_recordings(city.model(), city.runs("score", 4), seed=SEED).to_dict()
    error, trip_s = scores["trip_mae_s"], scores["mean_trip_s"]
    return {
        "Trips scored": f"{scores['trips']:,}",
        "Mean trip": f"{trip_s:.0f} s",
        **{f"Error of {name}": f"{error[name]:.1f} s" for name in ("snapshot", "history", "blend")},
        "**Error of the model's p50**": f"{error['model']:.1f} s",
        "against blend": f"{error['model'] / error['blend'] - 1:+.0%}",
        "Bias of the model's mean": f"{scores['bias_s'] / trip_s:+.1%}",
        "Inside the 80% range": f"{scores['coverage_80']:.1%}",
        "Error of the model's mean": f"{scores['mean_mae_s']:.1f} s",
        "Bias of the model's p50": f"{scores['p50_bias_s'] / trip_s:+.1%}",
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--no-parts", action="store_true", help="only the first table")
    options = arguments.parse_args()
    cities = [City(name, options.data, options.work) for name in options.cities]
    columns = [headline(city) for city in cities]
    print_table(["", *options.cities], [[k, *(one[k] for one in columns)] for k in columns[0]])
    if options.no_parts:
        return
    parts: dict[str, list[str]] = {}
    for city in cities:
        runs = city.runs("score", 4)
        for name, *variant in variants(on_varied_days(city.model())):
            parts.setdefault(name, []).append(errors(runs, *variant))
    print_table(["Error, bias, coverage", *options.cities], [[k, *v] for k, v in parts.items()])


if __name__ == "__main__":
    main()
