"""A SUMO run with every car guided, beside the same run without guidance."""

from collections.abc import Iterator

import pandas as pd
from setting import Row, Setting, duration

import stochroute

OURS, MOST = "k-beam-greedy", 4


def measure(setting: Setting) -> Iterator[Row]:
    scratch, seed = setting.porto.scratch, setting.porto.seed
    configs = {
        "Acosta": setting.data / "scenarios" / "bologna_acosta" / "run.sumocfg",
        "Berlin": stochroute.make_scenario("berlin", scratch / "berlin", seed=seed),
    }
    for name, config in configs.items():
        model = stochroute.calibrate(sumo=config, runs=2, seed=seed)
        result = stochroute.validate(
            model,
            sumo=config,
            planners=[OURS, "none"],
            share=1,
            runs=4,
            demand=0.9,
            resume=False,
            seed=seed,
            workers=1,
        )
        runs = pd.DataFrame(result.settings["simulations"])
        cpu_s = runs[runs.run > 0].groupby("planner").cpu_s.mean()  # the first loads the kernels
        ratio = cpu_s[OURS] / cpu_s["none"]
        yield Row(
            f"Guiding every car of {name} in SUMO",
            duration(cpu_s[OURS]),
            f"no guidance: {duration(cpu_s['none'])}",
            f"{ratio:.1f}× as long",
            f"at most {MOST}×",
            ratio <= MOST,
        )
