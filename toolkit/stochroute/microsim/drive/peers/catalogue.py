"""The peers in SUMO by name."""

from typing import TypeAlias

from stochroute.microsim.drive.peers.device import Device
from stochroute.microsim.drive.peers.duarouter import Duarouter
from stochroute.microsim.drive.peers.equilibrium import Equilibrium, Unguided
from stochroute.microsim.drive.peers.hindsight import Hindsight

Peer: TypeAlias = Device | Duarouter | Hindsight
FleetPeer: TypeAlias = Device | Equilibrium | Unguided

# The second was the best on the tuning runs of three cities together. Separate turns did harm.
_DEVICES = Device(), Device(name="sumo-device-tuned", tls_penalty=0.5)
_ROUTERS = Duarouter(), Duarouter(name="duarouter-turns", turns=True), Hindsight()

PEERS: dict[str, Peer] = {peer.name: peer for peer in (*_DEVICES, *_ROUTERS)}
FLEET_PEERS: dict[str, FleetPeer] = {p.name: p for p in (Unguided(), *_DEVICES, Equilibrium())}
