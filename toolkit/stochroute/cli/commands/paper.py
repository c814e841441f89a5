"""`stochroute paper`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochroute.cli.options.common import AsJson, Seed, Workers, note, say, say_json, say_table

if TYPE_CHECKING:
    from stochroute.experiments.paper.result import PaperResult

_BASELINES = ("max-speed", "best-of-k")


def paper(
    rounds: Annotated[int, typer.Option(help="Initial traffic states.")] = 20,
    trajectories: Annotated[int, typer.Option(help="Test trajectories from each state.")] = 5,
    k: Annotated[int, typer.Option("-k", "--k", help="Futures that propose routes.")] = 10,
    m: Annotated[int, typer.Option("-m", "--m", help="Futures that score them.")] = 20,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="Figures (.png, .svg, .html), trips (.csv) or .json"),
    ] = None,
    workers: Workers = None,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """Reproduce Table 1 and Figure 1 of Šingliar and Hauskrecht."""
    from stochroute.experiments.paper.reproduce import reproduce_paper
    from stochroute.experiments.paper.result import FORMATS
    from stochroute.io.files import output_format

    if output:
        output_format(output, FORMATS)
    result = reproduce_paper(
        rounds=rounds, trajectories=trajectories, k=k, m=m, seed=seed, workers=workers,
        progress=True,
    )  # fmt: skip
    if as_json:
        say_json(result.to_dict())
    else:
        _print(result)
        say(f"{rounds} states × {trajectories} trajectories, k = {k}, M = {m}, seed {result.seed}.")
        say("Costs are minutes ± their spread; differences are paired, ± a 95% interval.")
    if output:
        result.save(output)
        note(f"Wrote {output}")


def _print(result: "PaperResult") -> None:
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
