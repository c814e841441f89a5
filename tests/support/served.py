"""Calling a server that a test has started."""

import requests

import stochroute as sr

SEED = 7
WEST, EAST, NORTH = (10.001, 50.0), (10.039, 50.0), (10.02, 50.002)


def point(lon_lat):
    return sr.Point(lon=lon_lat[0], lat=lon_lat[1])


def send(server, method, path, **options):
    with requests.Session() as session:
        session.trust_env = False  # no proxy
        return session.request(method, server.url + path, timeout=120, **options)


def get(server, path, **params):
    response = send(server, "GET", path, params=params)
    assert response.status_code == 200, response.text
    return response.json()


def address(service, *places):
    return f"/{service}/v1/driving/{';'.join(f'{lon},{lat}' for lon, lat in places)}"


def osrm(server, service, *places, **params):
    return get(server, address(service, *places), **params)
