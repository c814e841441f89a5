"""`stochroute demo`."""

from pathlib import Path

import stochroute as sr
from stochroute.cli.commands.validate import say_validation
from stochroute.cli.options.common import AsJson, Folder, Seed
from stochroute.cli.output import say, say_json


def demo(output: Folder = Path("demo-output"), seed: Seed = None, as_json: AsJson = False) -> None:
    """Do the whole job on a part of Berlin, and write a report."""
    from stochroute.report.validation import headline_pair, verdict

    result = sr.run_demo(output, seed=seed, progress=True)
    if as_json:
        say_json(result.to_dict())
        return
    trip, validation = result.plan, result.validation
    p10, p50, p90 = (trip.travel_time.quantile(level) / 60 for level in (0.1, 0.5, 0.9))
    say(
        f"\nThe planned trip: {trip.length_m / 1000:.1f} km in about {p50:.1f} min, and "
        f"{p10:.1f} to {p90:.1f} min four times in five.\n"
    )
    lost = "{mean:.1f} vehicle-hours ({p10:.1f} to {p90:.1f})"
    say(f"A blockage on it costs {lost.format(**result.impact.to_dict()['delay_veh_h'])}.\n")
    say_validation(validation)
    planner, baseline = headline_pair(validation)
    if baseline is not None:
        say(".\n".join(verdict(validation.compare(planner, baseline))))
    say(f"\nOpen {result.report} in a browser.")
