import gzip
import pickle

import pytest

from stochroute.errors import InputError, SumoError
from stochroute.io.safe_xml import sumo_time
from stochroute.microsim.record import record_runs
from stochroute.microsim.scenario import config as reader
from stochroute.microsim.scenario.background import load_background
from stochroute.microsim.scenario.config import read_scenario
from support.sumo import ALWAYS_GREEN, STEADY, fork_network, running, write_fork

pytestmark = pytest.mark.sumo


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("text", "seconds"), [("90.5", 90.5), ("15:00:00", 54_000), ("1:01:00:30", 90_030)]
)
def test_sumo_times(text, seconds):
    assert sumo_time(text) == seconds


def test_nothing_is_written_beside_the_scenario_or_over_its_outputs(tmp_path):
    folder = tmp_path / "Straße, mit Leerzeichen"
    additional = (
        f'{ALWAYS_GREEN}<edgeData id="e" file="{tmp_path / "edges.xml"}"/>'
        '<inductionLoop id="l" lane="in_0" pos="5" file="../loop.xml"/>'
        '<include href="sub/more.xml"/>'
    )
    options = {
        "tripinfo-output": "trips.xml", "vehroute-output": tmp_path / "routes.xml",
        "log": "log.txt", "output-prefix": "TIME", "verbose": "true", "end": 150,
    }  # fmt: skip
    config = write_fork(folder, additional=additional, options=options)
    (folder / "sub").mkdir()
    (folder / "sub" / "more.xml").write_text(
        '<additional><laneAreaDetector id="d" lane="in_0" pos="0" length="9" file="area.xml"/>'
        "</additional>"
    )
    (folder / "trips.xml").write_text("an earlier result")
    before = contents(tmp_path)
    (recording,) = record_runs(config, fork_network(), runs=1, seed=1, purpose="a", workers=1)
    assert len(recording.journeys.depart_s) > 0
    with running(config) as on:
        assert on.sumo.lanearea.getIDList() == ("d",)
        assert on.sumo.trafficlight.getProgram("f") == "open"
    assert contents(tmp_path) == before


def test_a_scenario_runs_from_memory_once_its_folder_is_gone(tmp_path):
    background = pickle.dumps(load_background(write_fork(tmp_path)))
    for file in tmp_path.iterdir():
        file.unlink()
    with running(pickle.loads(background)) as on:
        on.sumo.simulationStep(10)
        assert on.sumo.vehicle.getIDCount() == 2


def test_synonyms_gzip_utf16_and_encoded_names_read_alike(tmp_path):
    config = write_fork(tmp_path)
    plain = load_background(config)
    routes = f'<?xml version="1.0" encoding="UTF-16"?>\r\n<routes>{STEADY}</routes>'
    (tmp_path / "my routes é.xml.gz").write_bytes(gzip.compress(routes.encode("utf-16")))
    config.write_text(
        '\ufeff<sumoConfiguration><input><n v="fork.net.xml"/><r value="my%20routes%20é.xml.gz"/>'
        '</input><b value="0:00:00"/></sumoConfiguration>',
        encoding="utf-8",
    )
    other = load_background(config)
    assert (other.passes, other.busy_s, other.end_s) == (plain.passes, plain.busy_s, plain.end_s)


def test_the_digest_follows_content_and_not_place(tmp_path):
    first, second = (read_scenario(write_fork(tmp_path / name)) for name in "ab")
    changed = read_scenario(write_fork(tmp_path / "c", STEADY.replace('"8"', '"9"')))
    assert first.digest == second.digest != changed.digest


@pytest.mark.parametrize("name", ["fork.sumocfg", "fork.net.xml", "fork.rou.xml"])
def test_entities_are_refused(tmp_path, name):
    config = write_fork(tmp_path)
    (tmp_path / name).write_text('<!DOCTYPE r [<!ENTITY a "b">]><routes>&a;</routes>')
    with pytest.raises(InputError, match="entities"):
        read_scenario(config)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("fork.sumocfg", "<configuration/>", "names no net-file"),
        ("fork.sumocfg", "<net/>", "not a SUMO configuration"),
        ("fork.sumocfg", "<configuration><net-file value='gone.xml'/></configuration>", "gone.xml"),
        ("fork.rou.xml", "<routes><flow", "not well-formed"),
        ("fork.rou.xml", "<routes/>", "No vehicle departs"),
        ("fork.add.xml", "<additional><include href='fork.add.xml'/></additional>", "itself"),
        ("fork.rou.xml", "<routes><flow id='f' period='1e-9' end='60'/></routes>", "limit"),
        ("fork.rou.xml", "<routes><vehicle id='v' depart='1e9'/></routes>", "limit"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    config = write_fork(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_background(config)


def test_an_unknown_option_comes_in_sumos_words(tmp_path):
    with pytest.raises(SumoError, match="warp-speed"):
        read_scenario(write_fork(tmp_path, options={"warp-speed": 9}))


def test_a_mesoscopic_scenario_is_refused(tmp_path):
    with pytest.raises(InputError, match="mesoscopic"):
        read_scenario(write_fork(tmp_path, options={"mesosim": "true"}))


def test_an_entity_is_found_across_two_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK_BYTES", 5)
    config = write_fork(tmp_path)
    (tmp_path / "fork.net.xml").write_text('<!DOCTYPE r [<!ENTITY a "b">]><net>&a;</net>')
    with pytest.raises(InputError, match="entities"):
        read_scenario(config)


def test_routes_in_a_declared_code_page_below_a_blank_line(tmp_path):
    config = write_fork(tmp_path)
    plain = read_scenario(config)
    text = f'\n<?xml version="1.0" encoding="Shift_JIS"?><routes><!-- 本町 -->{STEADY}</routes>'
    (tmp_path / "fork.rou.xml").write_bytes(text.encode("shift_jis"))
    assert read_scenario(config).digest == plain.digest


def test_every_file_option_of_this_sumo_is_copied_redirected_or_dropped(tmp_path):
    reader.run_tool("sumo", ["--save-template", "all.xml"], cwd=tmp_path)
    template = reader.xml_tree((tmp_path / "all.xml").read_bytes(), "")
    others = [
        option.tag
        for section in template
        for option in section.iterfind("*[@type='FILE']")
        if not reader._DROPPED.fullmatch(f"{section.tag}/{option.tag}")
        and not reader._OUTPUT_FILE.fullmatch(option.tag)
        and option.tag not in reader._XML_INPUTS
        and not reader._OTHER_INPUT.fullmatch(option.tag)
    ]
    assert others == ["phemlight-path"]
    options = {"phemlight-path": "emissions/", "output-suffix": "TIME"}
    scenario = read_scenario(write_fork(tmp_path, options=options))
    assert scenario.options["phemlight-path"].startswith(str(tmp_path / "emissions"))
    assert not scenario.output_options
