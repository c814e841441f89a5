"""The full traffic model in vectorised NumPy: the compiled sampler's twin, and its benchmark peer.

Arrays are float32 (links, samples), sums over turns are sparse products, and noise comes from
NumPy's generator. It reads the model itself, and shares no code with the kernels or with `Region`.
"""

import numpy as np
from scipy.sparse import csr_array

from stochroute.traffic.usual import MIN_SPEED_MPS

MAX_LOG_DELAY = 12.0


def column(values):
    return np.asarray(values, np.float32)[..., None]


class NumpySampler:
    def __init__(self, model, state, *, samples, seed):
        network, flow, diagrams = model.network, model.flow, model.diagrams
        self.model, self.start, self.frame = model, state, 0
        self.shape = (network.n_links, samples)
        self.random = np.random.Generator(np.random.SFC64(seed))

        def turn_matrix(rows, columns, normalised=False):
            total = np.bincount(rows, flow.share, network.n_links)[rows] if normalised else 1
            values = (flow.share / np.maximum(total, 1e-9)).astype(np.float32)
            return csr_array((values, (rows, columns)), (network.n_links,) * 2)

        ends = network.turn_from, network.turn_to
        self.ahead, self.behind = turn_matrix(*ends), turn_matrix(*ends[::-1])
        self.mean_ahead, self.mean_behind = turn_matrix(*ends, True), turn_matrix(*ends[::-1], True)
        staying = self.ahead.sum(axis=1)
        self.leaving = column(np.where(staying > 1 - 1e-6, 0, 1 - staying))

        lane_m = model.effective_length_m * network.lanes
        self.step_per_m, self.per_lane_m = (
            column(flow.step_s / model.effective_length_m),
            column(1 / lane_m),
        )
        self.top_speed = column(flow.top_speed_mps)
        self.jam_volume = column(diagrams.density[diagrams.row, -1] * lane_m)
        slopes = np.diff(diagrams.speed_mps) / np.diff(diagrams.density)
        self.free = column(diagrams.speed_mps[diagrams.row, 0])
        # Each is (pieces, links, 1).
        self.knots, self.bends, self.noises = (
            column(table[diagrams.row].T.copy())
            for table in (diagrams.density[:, :-1], np.diff(slopes, prepend=0), diagrams.noise_mps)
        )
        self._draw_start()

    def advance(self, slots, frames_per_slot=1):
        """Each slot's mean speeds, as (slots, links, samples)."""
        speeds = np.zeros((slots, *self.shape), np.float32)
        for total in speeds:
            for _ in range(frames_per_slot):
                self._run_frame(total)
            total /= frames_per_slot * self.model.flow.steps_per_frame
        return speeds

    def _usual(self, table, time_s):
        return column(self.model.usual.at(table, time_s, self.start.weekday))

    def _gaussians(self, rows):
        return self.random.standard_normal((rows, self.shape[1]), np.float32)

    def _mixed_noise(self, component, sharing):
        deviations = self.model.deviations
        zone, network = deviations.zone_share[component], deviations.network_share[component]
        zone, network = sharing * zone, sharing * network
        shared = np.sqrt(zone) * self._gaussians(deviations.zone.max() + 1)
        shared += np.sqrt(network) * self._gaussians(1)
        noise = self._gaussians(self.shape[0])
        noise *= np.sqrt(max(1 - zone - network, np.float32(0)))
        noise += shared[deviations.zone]
        return noise

    def _draw_start(self):
        model, state, incidents = self.model, self.start, self.model.incidents

        def known(values, default):
            return column(default if values is None else values)

        self.usual_volume = self._usual(model.usual.volume, state.time_s)
        self.volume = np.zeros(self.shape, np.float32) + known(
            state.volume, self.usual_volume[:, 0]
        )
        mean = known(state.deviation, 0 * model.deviations.prior_sd)
        sd = known(state.deviation_sd, model.deviations.prior_sd)
        self.deviation = [
            mean[n] + sd[n] * self._mixed_noise(n, state.sharing) for n in range(len(mean))
        ]
        chance = known(state.incident_chance, incidents.rate_per_s * incidents.duration_s)
        left = known(state.incident_left_s, incidents.duration_s / 2) / model.flow.frame_s
        under_way = self.random.random(self.shape, np.float32) < chance
        self.blocked_until = under_way * left * (0.5 + self.random.random(self.shape, np.float32))

    def _run_frame(self, total):
        model, flow = self.model, self.model.flow
        middle_s = self.start.time_s + (self.frame + 0.5) * flow.frame_s
        volume = self._usual(model.usual.volume, middle_s)
        speed = np.minimum(self._usual(model.usual.speed_mps, middle_s), self.top_speed)
        base, gain, returning = np.float32(0), column(model.diagrams.scale), np.float32(0)
        ramp = column(flow.ramp_vps * flow.step_s)
        if flow.anchored:
            self.volume = np.maximum(self.volume + (volume - self.usual_volume), 0)
            on_diagram, _ = self._diagram(volume)
            weight = column(flow.diagram_weight) * (on_diagram > 0.02 * self.free)
            base, gain = speed * (1 - weight), speed * weight / np.maximum(on_diagram, 1e-9)
            returning = np.float32(flow.return_rate * flow.step_s)
            ramp = ramp + returning * volume - self._net_flow(volume, speed, speed)
        self.usual_volume = volume
        self._start_incidents()
        slowdown = self._slowdown(speed, self._usual(model.usual.spread, middle_s))
        for _ in range(flow.steps_per_frame):
            self._draw_speeds(base, gain, slowdown)
            total += self.speed
            self._move_vehicles(speed, ramp, returning)
        self._drift()
        self.frame += 1

    def _diagram(self, volume):
        """The mean speed and its standard deviation."""
        density = np.minimum(volume, self.jam_volume)
        density *= self.per_lane_m
        mean, noise = self.free + density * self.bends[0], self.noises[0]
        for piece in range(1, len(self.knots)):
            past = density - self.knots[piece]
            noise = np.where(past > 0, self.noises[piece], noise)
            np.maximum(past, 0, out=past)
            past *= self.bends[piece]
            mean += past
        return mean, noise

    def _start_incidents(self):
        """Incidents are rare, so draw how many each link has and then the samples that they hit."""
        incidents, frame_s = self.model.incidents, self.model.flow.frame_s
        counts = self.random.poisson(incidents.rate_per_s * frame_s * self.shape[1])
        links = np.repeat(np.arange(self.shape[0]), counts)
        samples = self.random.integers(self.shape[1], size=len(links))
        frames = incidents.duration_s / frame_s * self.random.uniform(0.5, 1.5, len(links))
        np.maximum.at(self.blocked_until, (links, samples), self.frame + frames)

    def _slowdown(self, usual_speed, spread):
        moving = usual_speed / self.top_speed
        log_delay = sum(self.deviation, np.float32(0)) * spread - spread**2 / 2
        delayed = (1 - moving) * np.exp(np.clip(log_delay, -MAX_LOG_DELAY, MAX_LOG_DELAY))
        obstacle = column(self.model.incidents.delay_s / self.model.network.length_m) * usual_speed
        return 1 / (moving + delayed + (self.blocked_until > self.frame) * obstacle)

    def _draw_speeds(self, base, gain, slowdown):
        mean, noise = self._diagram(self.volume)
        speed = self._gaussians(self.shape[0])
        speed *= noise
        speed += mean
        speed *= gain
        speed += base
        speed *= slowdown
        self.speed = np.clip(speed, MIN_SPEED_MPS, self.top_speed, out=speed)

    def _net_flow(self, volume, speed, usual_speed):
        """Equation 2: what each link gains in a step, less what it loses."""
        sent = volume * self.step_per_m
        if self.model.flow.equation == "conserving":
            inflow = self.behind @ sent
            inflow *= speed
        else:
            inflow = self.behind @ (sent * speed)
        outflow = self.ahead @ speed
        outflow += self.leaving * usual_speed
        outflow *= sent
        inflow -= outflow
        return inflow

    def _move_vehicles(self, usual_speed, ramp, returning):
        flow = self.model.flow
        moved = self._net_flow(self.volume, self.speed, usual_speed)
        moved += self.volume
        noise = self._gaussians(self.shape[0])
        noise *= column(flow.volume_noise)
        volume = moved + ramp
        volume -= self.volume * returning
        if flow.anchored:
            np.minimum(noise, volume, out=noise)
        volume += noise
        ceiling = np.maximum(self.jam_volume, self.usual_volume)
        if flow.equation == "conserving":
            ceiling = np.maximum(moved, ceiling, out=moved)
        self.volume = np.maximum(np.minimum(volume, ceiling, out=volume), 0, out=volume)

    def _drift(self):
        deviations = self.model.deviations
        for n, now in enumerate(self.deviation):
            following = self._mixed_noise(n, self.model.deviations.shock_sharing)
            following *= column(deviations.shock[n])
            following += now * column(deviations.keep[n])
            if deviations.downstream[n].any():
                following += (self.mean_ahead @ now) * column(deviations.downstream[n])
            if deviations.upstream[n].any():
                following += (self.mean_behind @ now) * column(deviations.upstream[n])
            self.deviation[n] = following
