"""Calibrating from all kinds of measurements, together or on top of an earlier model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from stochroute.calibration.count_tables import (
    link_counts,
    read_trip_table,
    rows_of,
    turn_counts,
)
from stochroute.calibration.counts import with_counts
from stochroute.calibration.detectors.fit import calibrate_from_detectors
from stochroute.calibration.vehicles.fit import calibrate_from_vehicles
from stochroute.errors import InputError
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import Stations, stations_of, tidy_readings
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model


class Measured(NamedTuple):
    """The arguments of `calibrate` that hold measurements."""

    readings: TableLike | Sequence[TableLike] | None
    stations: TableLike | None
    segments: TableLike | None
    turn_counts: TableLike | Sequence[TableLike] | None
    od: TableLike | None
    zones: TableLike | None
    traces: TracesLike | None
    trips: TableLike | Sequence[TableLike] | None
    how: VehicleOptions


def calibrate_from_measured(
    source: ModelLike | None, data: Measured, *, seed: int, progress: bool
) -> Model:
    """Speeds come first, since drivers choose their routes by them; then the demand."""
    model = earlier = None if source is None else load_model(source)
    counted: list[pd.DataFrame] = []
    if data.readings is not None:
        readings = tidy_readings(data.readings, data.stations, data.segments)
        if earlier and earlier.calibrated and readings.speed_kph.isna().all():
            stations = stations_of(earlier, readings, data.stations)
        else:
            model = calibrate_from_detectors(
                earlier, readings, data.stations, data.segments, seed=seed, progress=progress
            )
            stations = Stations.of(model)
        assert model is not None
        if model.network.kind in ("osm", "sumo", "grid") and readings.flow_vph.sum():
            counted.append(link_counts(readings, stations, model.network))
    assert model is not None
    if data.traces is not None or data.trips is not None:
        detectors = model if model.fit.get("source") == "detectors" else None
        assumed = earlier if earlier and earlier.whole_trips and not earlier.calibrated else None
        model = calibrate_from_vehicles(
            assumed or load_model(model.network),
            data.traces,
            data.trips,
            data.how,
            detectors=detectors,
            seed=seed,
            progress=progress,
        )
    if earlier:
        # The trips of a SUMO scenario say more than the routes of a few traces.
        simulated = earlier.demand if earlier.demand and earlier.demand.source == "sumo" else None
        demand = simulated or model.demand or earlier.demand
        model = replace(model, demand=demand, supply=earlier.supply)
    if data.turn_counts is not None:
        counted.append(turn_counts(data.turn_counts, model.network))
    if earlier and earlier.counts:
        # A site's new counts replace its earlier ones.
        rows = rows_of(earlier.counts)
        counted.append(
            rows[~rows.station.isin([name for own in counted for name in own.station.unique()])]
        )
    if not counted:
        if data.od is not None:
            raise InputError("A trip table needs counts on a map to be fitted to. Give some.")
        return model
    table = None if data.od is None else read_trip_table(data.od, data.zones, model.network)
    model = with_counts(model, pd.concat(counted, ignore_index=True), table)
    return (
        replace(model, fit=model.fit | {"source": "counts"})
        if model.fit["source"] == "assumed"
        else model
    )
