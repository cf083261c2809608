"""The on-board models against ERFA, and against the simulator's own orbit."""

import erfa
import numpy as np

from tests.support import R, fly, scenario
from tuner.environment.ephemeris import sun_moon_pole
from tuner.environment.sites import Site, earth_axes, site_fields
from tuner.flight import models
from tuner.kernel.layout import Node
from tuner.kernel.simd import WIDTH, Lanes, Matrix, Record, Vector, compiled, lanes


class Probe(Record):
    epoch_s: Lanes
    place: Vector
    sun_m: Vector
    axes: Matrix
    site: Site
    start: Node
    end: Node


@compiled
def probe(at: Probe) -> None:
    at.sun_m = models.sun_position_m(at.epoch_s)
    at.axes = models.earth_axes_at(at.epoch_s)
    models.place_site(at.place.x, at.place.y, at.place.z, lanes(0.2), at.axes, lanes(0.0), at.site)
    for _ in range(200):
        models.advance_orbit(at.start, lanes(30.0), at.end)
        at.start = at.end


def probed(fields):
    rows = Probe.layout.pack(fields)
    probe(rows)
    return lambda path: Probe.layout.read(rows, path)


def test_the_sun_the_earths_axes_and_a_site_are_as_good_as_stated():
    generator = np.random.default_rng(0)
    for _ in range(100):
        epoch_s = generator.uniform(-10, 60, WIDTH) * models.YEAR_S
        place = dict(
            zip(
                ("latitude", "longitude", "altitude"),
                generator.uniform([-1.5, -3, 0], [1.5, 3, 4e3]),
                strict=True,
            )
        )
        read = probed({"epoch_s": epoch_s, "place": [list(place.values())]})
        assert np.degrees(erfa.sepp(read("sun_m"), sun_moon_pole(epoch_s)[0])).max() < 0.004
        assert np.abs(read("axes").reshape(-1, 3, 3) - earth_axes(epoch_s)).max() < np.radians(0.5 / 3600)
        expected = site_fields(place, epoch_s)
        np.testing.assert_allclose(read("site.position_m"), expected["position_m"], atol=20, rtol=0)
        np.testing.assert_allclose(read("site.up"), expected["up"], atol=3e-6)


def test_the_on_board_orbit_stays_within_2_km_for_100_minutes():
    rows = fly({"duration": "6000 s"})[0]
    velocity_m_s = scenario().as_designed().orbit_state()[1]
    read = probed({"start.position_m": rows[R][:1].to_numpy(), "start.velocity_m_s": velocity_m_s})
    assert np.linalg.norm(read("end.position_m")[0] - rows[R].iloc[-1]) < 2e3
