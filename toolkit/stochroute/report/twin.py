"""A twin's run in SUMO against its counts."""

import numpy as np

from stochroute.clock import WEEKDAYS, format_time
from stochroute.demand.counts import GOOD_GEH
from stochroute.microsim.twin import Fit
from stochroute.networks.geometry import point_at
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import (
    BLUE,
    INK,
    ORANGE,
    RED,
    Chart,
    Dots,
    Line,
    Mark,
    Report,
    brief,
)

_CLASSES = ((0, GOOD_GEH, BLUE), (GOOD_GEH, 10, ORANGE), (10, np.inf, RED))
_LISTED_SITES = 200


def twin_report(fit: Fit) -> Report:
    """Counted against driven flows, GEH on the map and by site, and the waits to depart."""
    facts, network, sites = fit.to_dict(), fit.model.network, fit.sites.dropna()
    atlas, (weekday, start_s, end_s) = Atlas(network), fit.period
    xy = atlas.place([point_at(network, n, network.length_m[n] / 2) for n in sites.link])
    tips = np.array([f"{brief(s.site)}: GEH {s.geh:.1f}" for s in sites.itertuples()])

    def dots(x: np.ndarray, y: np.ndarray) -> list[Mark]:
        labels = "GEH under 5", "5 to 10", "Over 10"
        classes = (sites.geh.between(low, high, "left").to_numpy() for low, high, _ in _CLASSES)
        return [
            Dots(x[own], y[own], colour, label, tips=tips[own].tolist())
            for own, (*_, colour), label in zip(classes, _CLASSES, labels, strict=True)
            if own.any()
        ]

    counted, driven = sites.counted_vph.to_numpy(), sites.driven_vph.to_numpy()
    top, shares = np.array([0, max(counted.max(), driven.max())]), np.linspace(0, 100, 101)
    charts = [
        Chart(
            title="Counted against driven flows",
            x_label="Counted (veh/h)",
            y_label="Driven in SUMO (veh/h)",
            marks=[Line(top, top, INK, width=1, dashed=True), *dots(counted, driven)],
        ),
        atlas.chart("GEH at each site", dots(*xy.T)),
        Chart(
            title="Waits to depart",
            x_label="Share of cars (%)",
            y_label="Waited no longer than (s)",
            marks=[Line(shares, np.percentile(fit.wait_s, shares), BLUE)],
        ),
    ]
    notes = [
        f"Of {fit.vehicles:,} cars, SUMO teleported {fit.teleported:,} out of a jam, and "
        f"{facts['never_departed']:,} found no room to depart.",
        f"This is the best of {fit.runs} runs, each with a demand corrected from the last. "
        "Another seed of SUMO may meet fewer counts." * (fit.runs > 1),
        "The network's own signals and SUMO's default drivers could not pass these counts. So "
        "brisk.add.xml retimes the signals for these flows, and has drivers follow more closely."
        * fit.brisk,
        "The model holds no counts for this time, so its usual flows stand for them."
        * (fit.model.counts is None or not sites.site.isin(fit.model.counts.names).all()),
        f"{len(fit.sites) - len(sites)} sites lie on roads that SUMO's network lacks."
        * (len(sites) < len(fit.sites)),
    ]
    worst = sites.nlargest(_LISTED_SITES, "geh").itertuples()
    return Report(
        title=f"{fit.geh_under_5:.0%} of {len(sites):,} sites have a GEH under 5",
        summary=f"{brief(network.name)} in SUMO, {WEEKDAYS[weekday].title()} from "
        f"{format_time(start_s)[:5]} to {format_time(end_s)[:5]}. 85% is the usual standard. These "
        "counts were fitted, so this says nothing of the roads between them.",
        charts=charts,
        credit=atlas.credit,
        table=[
            ["Site", "Counted (veh/h)", "Driven (veh/h)", "GEH"],
            *(
                [brief(s.site), f"{s.counted_vph:.0f}", f"{s.driven_vph:.0f}", f"{s.geh:.1f}"]
                for s in worst
            ),
        ],
        notes=[*filter(None, notes)],
    )
