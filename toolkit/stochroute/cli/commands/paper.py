"""`stochroute paper`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Seed, Workers, output_option
from stochroute.cli.options.planning import K, M
from stochroute.cli.output import check_output, save_and_print, say, say_table

if TYPE_CHECKING:
    from stochroute.experiments.paper.result import PaperResult

_BASELINES = ("max-speed", "best-of-k")


def paper(
    rounds: Annotated[int, Option(help="Initial traffic states.")] = 20,
    trajectories: Annotated[int, Option(help="Test trajectories from each state.")] = 5,
    k: K = 10,
    m: M = 20,
    output: Annotated[
        Path | None, output_option("Figures (.png, .svg, .html), trips (.csv) or .json")
    ] = None,
    workers: Workers = None,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """Reproduce Table 1 and Figure 1 of Šingliar and Hauskrecht."""
    from stochroute.experiments.paper.result import FORMATS

    check_output(output, FORMATS)
    result = sr.reproduce_paper(
        rounds=rounds,
        trajectories=trajectories,
        k=k,
        m=m,
        seed=seed,
        workers=workers,
        progress=True,
    )
    save_and_print(result, output, as_json, _say_tables)


def _say_tables(result: "PaperResult") -> None:
    differences = {
        (row.equation, row.method, row.baseline): (
            f"{row.difference_min:+.2f} ± {row.high_min - row.difference_min:.2f}"
        )
        for row in result.comparisons.itertuples()
    }
    header = ["Method", "Cost", "Published", *(f"Less {name}" for name in _BASELINES)]
    for equation, title, table in (
        ("conserving", "Equation 2, conserving vehicles", result.methods),
        ("printed", "Equation 2 as printed", result.methods_as_printed),
    ):
        say(title)
        rows = [
            [
                row.Index,
                f"{row.mean_min:.2f} ± {row.sd_min:.2f}",
                f"{row.published_mean_min:.2f} ± {row.published_sd_min:.2f}",
                *(differences.get((equation, row.Index, name), "") for name in _BASELINES),
                f"{row.decision_ms:.1f}",
                f"{row.published_decision_ms:.1f}",
            ]
            for row in table.itertuples()
        ]
        say_table([*header, "Decision ms", "Published"], rows)
        say()
    rounds, trajectories = result.trips[["round", "trajectory"]].nunique()
    say(
        f"{rounds} states × {trajectories} trajectories, k = {result.k}, M = {result.m}, "
        f"seed {result.seed}."
    )
    say("Costs are minutes ± their spread; differences are paired, ± a 95% interval.")
