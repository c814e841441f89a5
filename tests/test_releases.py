"""Programs keep working: a release may add to what earlier ones offered, and take nothing away.

Releases wrote the files in released/. Change one only to correct a result that was wrong.
"""

import json
from pathlib import Path

import pytest

from support import survey

RELEASES = [
    json.loads(path.read_text("utf-8"))
    for path in sorted((Path(__file__).parent / "released").glob("*.json"))
]


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey.prepare(tmp_path)


def lost(then, now):
    """What a program could rely on then, and cannot now."""
    if isinstance(then, list):
        return sorted(set(then) - set(now))
    moved = then["positional"] != now["positional"][: len(then["positional"])]
    return [
        *(then["positional"] if moved else ()),
        *lost(then["keywords"], now["keywords"] + now["positional"]),
        *lost(now["required"], then["required"]),
    ]


def losses(part, today):
    found = {
        name: lost(then, today[name]) if name in today else "all of it"
        for release in RELEASES
        for name, then in release[part].items()
    }
    return {name: loss for name, loss in found.items() if loss}


def test_a_loss_is_noticed():
    then = {"positional": ["a"], "keywords": ["k"], "required": ["a"]}
    assert not lost(then, then | {"positional": ["a", "b"], "keywords": ["k", "new"]})
    assert lost(then, then | {"positional": ["b", "a"]}) == ["a"]
    assert lost(then, then | {"keywords": []}) == ["k"]
    assert lost(then, then | {"required": ["a", "k"]}) == ["k"]


def test_functions_and_errors_remain():
    assert not losses("exports", survey.exports())


def test_commands_and_options_remain():
    assert not losses("flags", survey.flags())


@pytest.mark.sumo
def test_members_and_columns_remain(inputs):
    assert not losses("members", survey.members())


@pytest.mark.sumo
@pytest.mark.parametrize("name", survey.SEEDED | survey.KEYS_ONLY)
def test_keys_and_seeded_results_remain(name, inputs):
    today = survey.outputs(name)
    for release in RELEASES:
        if then := release["outputs"].get(name):
            assert not lost(then["keys"], today["keys"])
            # The tolerance is for other processors' rounding, and for tables' two decimals.
            values = {path: today["values"].get(path) for path in then["values"]}
            assert values == {
                path: pytest.approx(value, rel=1e-3, abs=0.02) if type(value) is float else value
                for path, value in then["values"].items()
            }
