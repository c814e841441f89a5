"""The engine's slow twin, for single lanes that branch from one start and each hold a car.

No car can then pass another, so each is driven to its end before the next one leaves.
"""

import math
from collections import defaultdict


class SlowLoading:
    def __init__(self, network, supply, blocked):
        """`blocked` is a link with the start and end of a blockage at its middle."""
        self.network, self.supply, self.driving = network, supply, supply.driving
        self.blocked, self.site_free_s = blocked, -math.inf
        self.entered_s, self.left_s = (defaultdict(lambda: -math.inf) for _ in range(2))
        self.gone = defaultdict(list)  # by link: each car's size, and when it left

    def has_room(self, link, time_s):
        freed_s = time_s - self.network.length_m[link] / self.driving.wave_mps
        inside = sum(size for size, left_s in self.gone[link] if left_s > freed_s)
        halved = link == self.blocked[0] and self.blocked[1] <= time_s < self.blocked[2]
        return inside < self.supply.storage[link] / (1 + halved)

    def in_green_s(self, turn, time_s, waiting_since_s):
        if turn is None or (signal := self.supply.rules.signal[turn]) < 0:
            return time_s
        green_s, red_s = self.supply.rules.shortest_s[2 * signal : 2 * signal + 2]
        began_s = time_s // (green_s + red_s) * (green_s + red_s)
        if time_s >= began_s + green_s:
            return math.inf
        stood = waiting_since_s < began_s - 1
        return max(time_s, began_s + stood * self.driving.start_up_s)

    def entry_s(self, link, earliest_s, headways, turn=None):
        """A car that cannot go tries again at each whole second."""
        second, apart_s = int(earliest_s), headways * self.supply.saturation_s[link]
        while True:
            time_s = self.in_green_s(turn, max(earliest_s, second), earliest_s)
            second += 1
            if self.has_room(link, time_s):
                time_s = max(time_s, self.entered_s[link] + apart_s)
                if time_s < second:
                    self.entered_s[link] = time_s
                    return time_s

    def at_end_s(self, link, start_s, size, pace):
        half_s = self.supply.running_s[link] * pace / 2
        at_site_s = start_s + half_s
        if link == self.blocked[0] and at_site_s >= self.blocked[1]:
            past_s = max(at_site_s, self.blocked[2], self.site_free_s)
            if past_s > at_site_s:
                self.site_free_s = past_s + size * self.supply.saturation_s[link]
            return past_s + half_s
        return at_site_s + half_s

    def drive(self, route, depart_s, size, pace):
        """The next car's arrival."""
        supply, driving = self.supply, self.driving
        depart_s = max(depart_s, int(max(self.entered_s[route[0]], 0)))
        start_s = self.entry_s(route[0], depart_s, driving.entry_headway)
        for link, following in zip(route, [*route[1:], None], strict=True):
            ready_s = self.at_end_s(link, start_s, size, pace)
            if following is None:
                apart_s = driving.merge_headway * supply.saturation_s[link]
                time_s = max(ready_s, self.left_s[link] + apart_s)
            else:
                turn = self.network.turn_between(link, following)
                first_s = max(ready_s, self.left_s[link] + supply.headway_s[turn] * size * pace**2)
                time_s = self.entry_s(following, first_s, driving.merge_headway, turn)
                start_s = (
                    time_s + supply.crossing_s[turn] + min(time_s - first_s, driving.restart_s)
                )
            self.left_s[link] = time_s
            self.gone[link].append((size, time_s))
        return time_s
