"""Programs keep working: nothing that docs/api.md lists may go."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import stochroute as sr

ROOT = Path(__file__).parents[1]
PARALLEL = "seed workers scheduler progress"
# Positional arguments in order, and after the star the keywords. Releases may add to these.
RELEASED = {
    "load_network": "source * refresh timeout_s overpass_url nominatim_url",
    "load_model": "source * traffic shares",
    "plan": "model origin destination * depart now stations planner objective deadline arrive_by "
    "confidence k m depth budget score_on samples alternatives seed",
    "plan_batch": "model trips * depart day_first encoding planner objective k m samples routes "
    f"output {PARALLEL}",
    "read_detectors": "sources * stations columns station quantity flow_unit speed_unit "
    "occupancy_unit time_unit interval stamp day_first timezone encoding decimal min_observed "
    "stuck_after dead_after",
    "calibrate": "source readings * stations sumo recordings runs incidents demand loops "
    f"{PARALLEL}",
    "forecast": "model now * horizon at stations all_links samples seed",
    "score": f"model readings * stations sumo runs incidents demand {PARALLEL}",
    "make_scenario": "source folder * demand start duration left_hand seed",
    "validate": "model * sumo planners trips encoding runs incidents demand limit loops device "
    f"tuning_runs outputs gui resume {PARALLEL}",
    "reproduce_paper": "* rounds trajectories k m seed workers progress",
    "run_demo": "folder * seed progress",
    "Pilot": "model sumo * seed",
    "Point": "* lat lon",
}


@pytest.mark.parametrize("name", RELEASED)
def test_released_arguments_remain(name):
    positional, keywords = (part.split() for part in RELEASED[name].split("*"))
    accepted = list(inspect.signature(getattr(sr, name)).parameters)
    assert accepted[: len(positional)] == positional
    assert set(keywords) <= set(accepted)


def test_every_export_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)", reference, re.MULTILINE)) == set(sr.__all__)
    assert all(getattr(sr, name).__doc__ for name in sr.__all__)


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, stochroute.cli.main; print({'numpy', 'pandas'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"


@pytest.mark.parametrize(
    "page", [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")], ids=lambda p: p.name
)
def test_links_in_the_docs_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles}
