import json

READINGS = "id,when,V\n=A,02/03/2026 08:00,50\n=A,02/03/2026 08:05,-1\n"
OPTIONS = ["--column", "time=when", "--column", "speed=V", "--speed-unit", "mph"]


def test_it_writes_the_tidy_table_and_reports_in_json(cli, write, tmp_path):
    done = cli("detectors", write(READINGS), *OPTIONS, "--day-first", "-o", "out.csv", "--json")
    report = json.loads(done.stdout)
    assert (report["stations"], report["rows"], report["dropped"]) == (1, 2, 1)
    assert (tmp_path / "out.csv").read_text().splitlines()[:2] == [
        "station,time,interval_s,flow_vph,speed_kph,occupancy",
        "'=A,2026-03-02 08:00:00,300.0,,80.4672,",
    ]


def test_it_says_how_it_read_the_file(cli, write):
    said = cli("detectors", write(READINGS), *OPTIONS, "--month-first").stdout
    for fact in ("'V', mph", "month first", "300 s, from the spacing", "1 impossible"):
        assert fact in said


def test_an_open_question_exits_2_and_writes_nothing(cli, write, tmp_path):
    done = cli("detectors", write(READINGS), *OPTIONS, "-o", "out.csv", code=2)
    assert "--day-first" in done.stderr
    assert not (tmp_path / "out.csv").exists()


def test_station_metadata_alone_becomes_a_plain_stations_table(cli, write, tmp_path):
    path = write("ID\tFwy\tDir\tAbs_PM\tType\tLanes\n01\t5\tS\t10.25\tML\t4\n")
    assert json.loads(cli("detectors", path, "-o", "out.csv", "--json").stdout)["stations"] == 1
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "station,road,direction,type,postmile_mi,lanes",
        "01,5,S,ML,10.25,4.0",
    ]
