import subprocess
from pathlib import Path

import pytest
import sumo

from stochroute import load_network
from support.osm import TOWN, osm_text


@pytest.fixture
def load_osm(tmp_path):
    def load(*elements, **options):
        path = tmp_path / "map.osm"
        path.write_text(osm_text(*elements, **options), encoding="utf-8")
        return load_network(path)

    return load


@pytest.fixture(scope="session")
def town():
    return load_network(TOWN)


@pytest.fixture(scope="session")
def sumo_net(tmp_path_factory):
    """A signalled crossing with a bus lane, a bus-only turn, a railway and no projection."""
    folder = tmp_path_factory.mktemp("net")
    (folder / "a.nod.xml").write_text("""<nodes>
        <node id="c" x="0" y="0" type="traffic_light"/><node id="w" x="-200" y="0"/>
        <node id="e" x="200" y="0"/><node id="n" x="0" y="200"/><node id="s" x="0" y="-200"/>
        <node id="r" x="200" y="200"/></nodes>""")
    (folder / "a.edg.xml").write_text("""<edges>
        <edge id="in" from="w" to="c" numLanes="3" speed="10" name="West &amp; Co">
            <lane index="0" allow="bus" speed="30"/>
            <lane index="1"><param key="origId" value="11 -12"/></lane>
        </edge>
        <edge id="back" from="c" to="w"/><edge id="-in" from="c" to="e" length="321"/>
        <edge id="north" from="c" to="n"/><edge id="south" from="c" to="s"/>
        <edge id="rail" from="n" to="r" allow="rail"/></edges>""")
    (folder / "a.con.xml").write_text("""<connections>
        <connection from="in" to="south" fromLane="0" toLane="0"/>
        <connection from="in" to="-in" fromLane="1" toLane="0"/>
        <connection from="in" to="north" fromLane="2" toLane="0" allow="bus"/>
        <connection from="in" to="back" fromLane="2" toLane="0"/></connections>""")
    options = ["-n", "a.nod.xml", "-e", "a.edg.xml", "-x", "a.con.xml", "-o", "a.net.xml"]
    netconvert = Path(sumo.SUMO_HOME, "bin", "netconvert")
    subprocess.run([netconvert, *options], cwd=folder, check=True, capture_output=True)
    return folder / "a.net.xml"
