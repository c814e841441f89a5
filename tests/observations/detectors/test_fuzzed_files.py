import random
import re

import pandas as pd
import pytest

from stochroute import InputError, read_detectors
from stochroute.io.tables import write_table
from stochroute.observations.detectors.stations.placement import place_stations

ROUNDS = 60
READINGS = [
    "station,lane,time,count,speed_mph,occ\nA,1,3/14/2026 8:00,5,60,.1\nA,2,3/14/2026 8:05,6,0,1\n",
    "date;time;A speed kph;B speed kph\n14.03.26;08:00+01:00;1,5;2\n14.03.26;08:05+01:00;3;4\n",
    "03/04/2026 00:00:00,1,4,101,N,ML,.4,40,100,35,.01,60\n" * 2,
    "Detector;Time;qPKW;qLKW;vPKW;vLKW\na;0;3;1;100;80\na;1;2;0;90;0\n",
    "station,begin,end,interval_s,flow_vphpl,lanes\na,0,60,60,3,2\na,60,120,60,4,2\n",
    '<d><inductionLoop id="a" lane="e_0" pos="1"/><interval begin="0" end="60" id="a" '
    'nVehContrib="2" occupancy="1" speed="9" harmonicMeanSpeed="8"/></d>',
]
STATIONS = [
    "ID\tFwy\tDir\tAbs_PM\tType\tLanes\n1\t5\tS\t10.0\tML\t4\n2\t5\tS\t11.0\tML\t3\n",
    "station,lat,lon,order,bearing\nA,49.0,8.0,1,10\nB,49.1,8.0,2,20\n",
]
PIECES = [*',;\t\n\r" :/.-+0%²é<&\0', "", "1e999", "-5", "nan", "9" * 25, "time", "2026", "1e300"]


def damaged(text, rng):
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(tokens))
        tokens[at : at + rng.choice([0, 1, 1, 1, 4])] = [rng.choice(rng.choice([PIECES, tokens]))]
    data = "".join(tokens).encode(rng.choice(["utf-8"] * 4 + ["utf-16", "cp1252"]))
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.15 else data


def outcomes(reader, path, contents):
    seen = set()
    for content in contents:
        path.write_bytes(content)
        try:
            reader(path)
            seen.add("read")
        except InputError:
            seen.add("refused")
    return seen


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
@pytest.mark.parametrize("sample", range(len(READINGS + STATIONS)))
def test_damaged_text_ends_in_a_result_or_our_own_error(tmp_path, sample):
    rng, text = random.Random(sample), (READINGS + STATIONS)[sample]
    reader = read_detectors if text in READINGS else place_stations
    contents = (damaged(text, rng) for _ in range(ROUNDS))
    assert outcomes(reader, tmp_path / "file", contents) == {"read", "refused"}


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
@pytest.mark.parametrize("ending", [".xlsx", ".parquet", ".csv.gz", ".json"])
def test_damaged_bytes_end_in_a_result_or_our_own_error(tmp_path, ending):
    rng, path = random.Random(1), tmp_path / f"a{ending}"
    write_table(pd.DataFrame({"id": ["A"], "time": pd.Timestamp("2026"), "speed_kph": 9}), path)
    data = path.read_bytes()
    places = (rng.randrange(len(data)) for _ in range(ROUNDS // 2))
    contents = (data[:at] + rng.randbytes(1) + data[at + 1 :] for at in places)
    assert "refused" in outcomes(read_detectors, path, contents)
