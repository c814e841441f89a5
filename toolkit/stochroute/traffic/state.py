"""What is known of the traffic at one moment."""

from dataclasses import dataclass

from stochroute.arrays import Floats

EXTRA_KNOTS_S = (15.0, 65.0, 160.0, 325.0, 615.0, 1500.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrafficState:
    """The start of every sampled future. A part that is None is as on the usual day."""

    time_s: float  # after midnight
    weekday: int = 0  # 0 is Monday
    speed_mps: Floats | None = None  # (links,); the present speeds, which `snapshot` freezes
    volume: Floats | None = None  # (links,)
    deviation: Floats | None = None  # (components, links); the mean, given what was observed
    deviation_sd: Floats | None = None  # (components, links); and its uncertainty
    # The factor on the parts of that uncertainty that zones and the network share.
    sharing: float = 1.0
    incident_chance: Floats | None = None  # (links,); that one is under way
    incident_left_s: Floats | None = None  # (links,); how much longer it would last, on average
    # (turns, knots); the delay beyond the usual one, for a car that gets to the turn
    # `EXTRA_KNOTS_S` from now. It may fall no faster than time passes.
    turn_extra_s: Floats | None = None
