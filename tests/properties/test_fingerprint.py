"""Changing any key that affects a number changes the fingerprint. The keys come from the schema."""

import copy
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import tuner
from tests.simulation.test_batch import EVERYTHING, ROUGH_WHEELS, SETUPS
from tests.support import BDOT, PD, PID, WHEELS, mission, mission_fingerprint, source, write_mission
from tuner.flight import ESTIMATORS, LAWS
from tuner.inputs.fields import Choice, Count, Kind, Quantity
from tuner.mission.mission import Mission, Origin
from tuner.mission.schema import keys
from tuner.mission.schema.document import Document
from tuner.model.gains import Option
from tuner.registry import SECTIONS

NO_NUMBER = ("format", "name", "export.")
REQUIRED = {"requirements": [{"metric": "pointing_mean", "below": "9 deg", "probability": 0.9}]}
FIRST = {"law": "none", "duration": "1 d"}
OMM = {
    "EPOCH": "2020-01-01T00:00:00",
    "MEAN_MOTION": 15.1,
    "ECCENTRICITY": 0.001,
    "INCLINATION": 97,
    "BSTAR": 1e-5,
}
OMM |= {"RA_OF_ASC_NODE": 1, "ARG_OF_PERICENTER": 2, "MEAN_ANOMALY": 3}
TLE = "1 99999U 20001A   20001.00000000  .00000000  00000-0  10000-4 0  9990\n"
TLE += "2 99999  {}  10.0000 0010000  20.0000  30.0000 15.10000000    10"


def from_examples(section):
    required = {name: field for name, field in section.model_fields.items() if field.is_required()}
    return {name: keys.parse_value(field.metadata[0].example) for name, field in required.items()}


SENSORS = {
    "gyro": {},
    "sun_sensors.normals": ["x", "y", "z"],
    "star_tracker": {"boresight": "z", "cross_noise": "9 arcsec"},
}
ROOMY = {"wheels.max_momentum": "1 N m s"}
NEEDS = {
    "sun-spin": {"target.primary.toward": "sun"},
    "one-wheel": ROOMY | {"wheels.axes": ["y"]},
    "wheel-pid": ROOMY,
    "wheel-feedback": ROOMY | {"unload_above": 0.5},
}
NEEDS |= {"triad": SENSORS, "mekf": SENSORS | {"horizon_sensor.boresight": "z", "gyro.sample_rate": "100 Hz"}}
PLACE = {"latitude": "10 deg", "longitude": "20 deg"}
SITES = {"sites": {"here": PLACE, "there": PLACE | {"latitude": "30 deg"}}}
BATTERY = {"battery.capacity": "9 W h"}
FILTERED = FIRST | {"estimator": "kalman"}
EVENTS = {"events": [{"at": "9 s", "add_rate": "[1, 0, 0] deg/s"}]}


def machine(target, side="above"):
    first = {"law": "bdot", "target": target, "switch": [{"to": "b", "when": "rate", side: "1 deg/s"}]}
    return {"law": None, "modes": {"a": first, "b": {"law": "none"}, "c": {"law": "none"}}}


BOTH = {"primary": PD["target.primary"], "secondary": PD["target.secondary"]}
BASES = [
    source(machine(BOTH), EVENTS),
    source(machine({}, "below")),
    source(machine({}), WHEELS, {"modes.a.wheels": "stop"}),
    source(BDOT, WHEELS, {"phases.p.wheels": "hold"}),
    source({"events": [{"at": "9 s", "torque": "[1, 0, 0] uN m", "duration": "5 s"}]}),
    source(machine({}), SENSORS, {"modes.a.switch": [{"to": "b", "when": "sun"}]}),
    source(machine({"profile": [[0, 0, 0, 0, 1]]})),
    source(PID, EVERYTHING, ROUGH_WHEELS, REQUIRED, {"margins": {}}),
    *(source(*changes) for changes in SETUPS.values()),
    source(
        PD, REQUIRED, {"requirements.0.above": "1 deg", "orbit.ltdn": "10:00", "detumbled.rate": "1 deg/s"}
    ),
    source(
        PID, {"wheels.max_speed": "6000 rpm", "spacecraft.principal_axes": [[0, 1, 0], [0, 0, 1], [1, 0, 0]]}
    ),
    source(PD, {"target": {"profile": [[0, 0, 0, 0, 1]]}, "orbit": {"omm": OMM}}),
    source(BDOT, {"orbit": {"tle": TLE.format("97.0000")}}),
    source({"orbit.altitude": None, "orbit.perigee_altitude": "500 km", "orbit.apogee_altitude": "600 km"}),
    source(BDOT) | {"phases": {"a": FIRST, "b": FIRST, "p": FIRST | {"start": {"after": "a"}}}},
    *(source({name: from_examples(given.section)}) for name, given in SECTIONS.items() if not given.named),
    source({"flexible_modes": [{"axis": "x", "frequency": "1 Hz", "modal_inertia": "0.001 kg m^2"}]}),
    source(BDOT, {"magnetorquers.voltage": "5 V", "magnetorquers.power": "0.5 W"}),
    source(BDOT, {"horizon_sensor.boresight": "z"}),
    source(machine({}), SITES, {"modes.a.switch": [{"to": "b", "when": "pass", "site": "here"}]}),
    source(machine({}), BATTERY, {"modes.a.load": "1 W", "load": "1 W"}),
    source({"law": None, "modes": {"a": {"like": "b"}, "b": {"law": "none"}, "c": {"law": "bdot"}}}),
    source(PD, REQUIRED, {"requirements.0.during": "eclipse", "requirements.0.settle": "9 s"}),
    source({"sites.a": PLACE}),
    source(
        PID,
        {"law": "wheel-feedback", "gains": {}},
        {"keep_out.a": {"body": "x", "away_from": "sun", "angle": "9 deg", "avoid": True}},
    ),
    source() | {"phases": {"a": FILTERED, "p": FILTERED | {"start": {"after": "a"}}}},
]
# Two values for each key whose kind does not say what it can hold.
RAW = {
    "orbit.tle": [TLE.format("97.0000"), TLE.format("98.0000")],
    "orbit.omm": [OMM, OMM | {"BSTAR": 2e-5}],
    "dispersions": [{}, {"initial.attitude": "random"}],
    "law": ["none", "spin"],
    "variant": ["classic", "orthogonal"],
    "gains": [{"k": 1}, {"k": 2}],
    "profile": [[[0, 0, 0, 0, 1]], [[0, 1, 0, 0, 0]]],
    "after": ["a", "b"],
    "first_mode": ["a", "b"],
    "to": ["b", "c"],
    "like": ["b", "c"],
    "site": ["here", "there"],
    "during": ["sunlight", "eclipse"],
    "id": ["A-1", "A-2"],
    "hold": ["1 s", "2 s"],
    "set": [{"magnetorquers.failed": [1]}, {"magnetorquers.failed": [2]}],
    "phases.p.modes.a.switch.0.when": ["sun", "no-sun"],
    "phases.p.modes.a.switch.0.above": ["1 deg/s", "2 deg/s"],
    "phases.p.modes.a.switch.0.below": ["1 deg/s", "2 deg/s"],
    "toward": [[1, 2, 3], "sun", *({"latitude": "1 deg", "longitude": f"{east} deg"} for east in (1, 2))],
    "below": ["1 deg", "2 deg"],
    "above": ["1 deg", "2 deg"],
    "principal_axes": [[[0, 1, 0], [0, 0, 1], [1, 0, 0]], np.eye(3).tolist()],
}
BY_KIND = {
    "Direction": [[1, 2, 3], [3, 2, 1], *(np.eye(4, 3)[:n] + step for n in (3, 4) for step in (0.1, 0.2))],
    "Attitude": [[0, 0, 0, 1], [1, 0, 0, 0]],
    "Epoch": ["2020-01-02", "2020-01-03"],
    "LocalTime": ["09:00", "10:00"],
    "ItemNumbers": [[1], [2]],
}


def leaves(section=Document, prefix=""):
    for name, field in section.model_fields.items():
        kind = next((item for item in field.metadata if isinstance(item, Kind)), None)
        if inner := None if kind else keys.section_in(field.annotation):
            item = (
                "p."
                if name == "phases"
                else "a."
                if name in ("modes", "sites", "keep_out")
                else "0."
                if keys.is_collection(field.annotation)
                else ""
            )
            yield from leaves(inner, f"{prefix}{name}.{item}")
        elif not f"{prefix}{name}".startswith(NO_NUMBER):
            yield f"{prefix}{name}", kind


def given_in(base, dotted):
    for part in dotted.split("."):
        base = (
            base[int(part)] if isinstance(base, list) else base.get(part) if isinstance(base, dict) else None
        )
    return base


def candidates(dotted, kind, base):
    if raw := RAW.get(dotted) or RAW.get(dotted.rpartition(".")[2]):
        return raw
    if isinstance(kind, Quantity):
        given = given_in(base, dotted)
        example = keys.parse_value(kind.example.split(" or ")[0])
        value = np.array(kind.read(example if given is None else given, 5800))
        if value.dtype.kind == "U":
            value = np.array(kind.read(example))
        return [f"{(value * factor).tolist()} {kind.unit}" for factor in (1, 0.97, 1.03)]
    if isinstance(kind, Choice):
        return [[word] for word in kind.words] if kind.many else kind.words
    if isinstance(kind, Count):
        return [kind.low, kind.low + 1]
    return [np.array(value).tolist() for value in BY_KIND[type(kind).__name__]] if kind else [True, False]


def fingerprints(base, dotted, values):
    found = []
    for value in values:
        try:
            changed = Mission(
                keys.overridden(base, {dotted: copy.deepcopy(value)}), Origin(Path("test.toml"))
            )
        except tuner.InputError:
            continue
        found.append(mission_fingerprint(changed))
    return found


def test_every_key_of_the_schema():
    blind = []
    for dotted, kind in leaves():
        # The missions that already have the key are the likeliest to take another value of it.
        for base in sorted(BASES, key=lambda base: given_in(base, dotted) is None):
            found = fingerprints(base, dotted, candidates(dotted, kind, base))
            if len(found) > 1:
                break
        if len(found) < 2 or len(set(found)) < len(found):
            blind.append(dotted)
    # These have only one legal value.
    assert sorted(blind) == [f"phases.p.{owner}target.secondary.either_way" for owner in ("modes.a.", "")]


@pytest.mark.parametrize("law", [*LAWS, *ESTIMATORS.values()], ids=lambda law: law.name + law.variant)
def test_every_gain_and_setting(law):
    chosen = (
        {"estimator": law.name}
        if law.name in ESTIMATORS
        else {"law": law.name, "variant": law.variant or None}
    )
    base = source(PID, {"gains": {}, "target.primary.toward": "field"}, chosen, NEEDS.get(law.name, {}))
    for name, declared in law.parameters.items():
        sizes = np.arange(2) if isinstance(declared, Option) else max(declared.low, 0) + np.array([0.1, 0.2])
        values = [f"{[size] * 3 if declared.size == 3 else size} {declared.unit}" for size in sizes.tolist()]
        assert len(set(fingerprints(base, f"phases.p.{'gains.' * (name in law.gains)}{name}", values))) == 2


def test_a_key_that_is_new_to_the_schema_needs_no_list():
    from tuner.results.provenance import _other_keys

    class Sensor(BaseModel):
        cooled: bool

    class Craft(BaseModel):
        sensors: tuple[Sensor, ...]

    assert _other_keys(Craft(sensors=[{"cooled": True}]), {}) == {"sensors.0.cooled": True}


def test_another_version_of_a_library_gets_another_folder(monkeypatch):
    first, real = tuner.montecarlo(mission(BDOT), cases=2, out="kept"), metadata.version
    usual = tuner.montecarlo(mission(BDOT), cases=2)
    monkeypatch.setattr(metadata, "version", lambda name: "2.9" if name == "ppigrf" else real(name))
    assert tuner.montecarlo(mission(BDOT), cases=2).path != usual.path
    with pytest.raises(tuner.InputError, match="of another version"):
        tuner.montecarlo(mission(BDOT), cases=4, out=first.path)


READS = {
    "as it loads": ("SIZE = float(np.loadtxt('size.txt'))", "SIZE", ""),
    "in prepare": (
        "",
        "gains.size",
        "derived={'size': Number}, prepare=lambda values, design: {'size': np.loadtxt('size.txt')}",
    ),
    "unseen, but named": (
        "SIZE = float(os.popen('cat size.txt').read())",
        "SIZE",
        "data_files=('size.txt',)",
    ),
}


@pytest.mark.parametrize("how", READS)
def test_a_data_file_that_a_plug_in_reads(how):
    top, size, more = READS[how]
    Path("law.py").write_text(
        f"import os\nimport numpy as np\nfrom tuner.plugin import Law, Number, vector\n{top}\n"
        f"def step(sensed, craft, gains, memory, command):\n    command.dipole_body_A_m2 = vector({size}, 0, 0)\n"
        f"LAW = Law('steady', step, {more})\n"
    )
    write_mission(Path("m.toml"), {"law": "steady", "duration": "5 s"})
    found = []
    for size in (0.1, 0.2):
        Path("size.txt").write_text(str(size))
        found.append(tuner.simulate(tuner.load("m.toml", plugins=["law.py"])))
        assert found[-1].trajectory["p"]["m_x_A_m2"][0] == pytest.approx(size)
    assert found[0].path != found[1].path
