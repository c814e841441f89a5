"""The usual time of many spans, and its gradient."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import kernel


class TimedSpans(NamedTuple):
    """The entries of `Spans`, and the two rows of the usual day that each span is between."""

    start: Ints
    link: Ints
    link_share: Floats
    turn: Ints
    turn_share: Floats
    before: Ints
    after: Ints
    weight: Floats  # of the row after


@kernel
def add_up(spans: TimedSpans, link_s: Floats, turn_s: Floats, span_s: Floats) -> None:
    """Write each span's time to `span_s`, from link times (rows, links) and turn delays."""
    for span in range(len(span_s)):
        before, after = link_s[spans.before[span]], link_s[spans.after[span]]
        early_s = late_s = turning_s = 0.0
        for entry in range(np.uint32(spans.start[span]), np.uint32(spans.start[span + 1])):
            link = np.uint32(spans.link[entry])
            early_s += spans.link_share[entry] * before[link]
            late_s += spans.link_share[entry] * after[link]
            turning_s += spans.turn_share[entry] * turn_s[np.uint32(spans.turn[entry])]
        span_s[span] = early_s + spans.weight[span] * (late_s - early_s) + turning_s


@kernel
def share_out(spans: TimedSpans, per_span: Floats, per_link: Floats, per_turn: Floats) -> None:
    """The transpose of `add_up`: add each span's value to its links' rows and to its turns."""
    for span in range(len(per_span)):
        before, after = per_link[spans.before[span]], per_link[spans.after[span]]
        late = per_span[span] * spans.weight[span]
        early = per_span[span] - late
        for entry in range(np.uint32(spans.start[span]), np.uint32(spans.start[span + 1])):
            link = np.uint32(spans.link[entry])
            before[link] += spans.link_share[entry] * early
            after[link] += spans.link_share[entry] * late
            per_turn[np.uint32(spans.turn[entry])] += spans.turn_share[entry] * per_span[span]
