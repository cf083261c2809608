"""The gains of `make run`, flown in Basilisk."""

import hashlib
import json
import re
import subprocess
from pathlib import Path

import erfa
import numpy as np
import ppigrf

import tuner
from tests.support import ROOT
from tests.validation.page import claims, spread
from tests.validation.rule import about, ranked
from tests.validation.runs import campaign, load
from tuner.export.write import export
from tuner.simulation.sampling import Sample, draw

HEADING = "## Exported gains, flown in Basilisk"
CASES, OUR_CASES = 22, 400
AP_OF_KP = {3: 15}


def settings_of_make_run():
    recipe = re.search(r"^run:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    return {key: json.loads(value) for key, value in re.findall(r"--set (\S+)=(\S+)", recipe)}


def field_table(radius_m, epoch):
    """ppigrf's Earth-fixed field every 2 deg, on a shell either side of the orbit."""
    radii_m = [radius_m - 25e3, radius_m + 25e3]
    colatitude_deg, longitude_deg = np.meshgrid(
        np.linspace(0, 180, 91).clip(1e-4, 180 - 1e-4), np.linspace(-180, 180, 181), indexing="ij"
    )
    theta, phi = np.radians(colatitude_deg), np.radians(longitude_deg)
    up = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], axis=-1)
    table_T = []
    for shell_m in radii_m:
        parts_nT = ppigrf.igrf_gc(shell_m / 1e3, colatitude_deg, longitude_deg, epoch)
        along = zip(parts_nT, (up, np.cross(east, up), east), strict=True)
        table_T.append(sum(part[0][..., None] * axis for part, axis in along).round(3) * 1e-9)
    return {"radii_m": radii_m, "table_T": np.array(table_T)}


def sky(epoch, duration_s):
    """The Earth's axes at the start, and the Sun at the middle of the run."""
    day = erfa.dtf2d("UTC", *epoch.timetuple()[:6])
    return {
        "epoch_utc": epoch.isoformat(timespec="seconds"),
        "earth_axes": erfa.c2t06a(*day, *day, 0, 0),
        "sun_m": -erfa.epv00(day[0], day[1] + duration_s / 2 / erfa.DAYSEC)[0]["p"] * erfa.DAU,
    }


def job(scenario, exported, epochs):
    """The campaign's first cases, as plain numbers."""
    cases, nominal, phase = (
        draw(scenario, Sample(0, "campaign", 0, len(epochs)))[0],
        scenario.nominal,
        scenario.phase,
    )
    position_m, velocity_m_s = cases.orbit_state()
    craft = {
        "mass_kg": "spacecraft.mass",
        "size_m": "spacecraft.size",
        "centre_of_mass_m": "spacecraft.center_of_mass",
        "drag_coefficient": "spacecraft.drag_coefficient",
        "specular": "spacecraft.reflectivity",
        "diffuse": "spacecraft.diffuse_reflectivity",
        "max_dipole_A_m2": "magnetorquers.max_dipole",
        "attitude_noise_rad": "knowledge.attitude_noise",
        "rate_noise_rad_s": "knowledge.rate_noise",
    }
    return {
        "exported": {
            name: exported[name] for name in exported if name not in ("verdict", "cases", "equation")
        },
        "craft": {name: nominal[key] for name, key in craft.items()}
        | {"inertia_kg_m2": scenario.design.inertia_kg_m2},
        "weather": {"f107": nominal["environment.f107"], "ap": AP_OF_KP[float(nominal["environment.kp"])]},
        "field": field_table(np.linalg.norm(position_m[0]), epochs[0]),
        "duration_s": phase.duration,
        "steady_after_s": phase.steady_after,
        "cases": [
            {
                "position_m": position_m[at],
                "velocity_m_s": velocity_m_s[at],
                "attitude": cases["initial.attitude"][at],
                "rate_rad_s": cases["initial.rate"][at],
                "residual_dipole_A_m2": cases["spacecraft.residual_dipole"][at],
                **sky(epoch, phase.duration),
            }
            for at, epoch in enumerate(epochs)
        ],
    }


def flown_in_basilisk(job):
    """Kept under a digest of the job and of the scripts that fly it."""
    text = json.dumps(job, default=lambda array: array.tolist())
    scripts = "".join(path.read_text() for path in sorted((ROOT / "tests/validation/basilisk").glob("*.py")))
    answer = Path(f"basilisk-{hashlib.sha256((text + scripts).encode()).hexdigest()[:12]}.json").absolute()
    if not answer.exists():
        (question := answer.with_suffix(".job")).write_text(text)
        python = ROOT / ".bench-venv" / "bin" / "python"
        subprocess.run(
            [python, "-m", "tests.validation.basilisk.picosat", question, answer], cwd=ROOT, check=True
        )
    return np.array(json.loads(answer.read_text()))


def text():
    mission = load("picosat", settings_of_make_run())
    tuned = tuner.tune(mission, phases="nadir")
    export(tuned, "json", table := Path("exported.json"), force=True, overwrite=True)
    ours = campaign("picosat", "nadir", cases=OUR_CASES, gains=tuned)
    epochs = [stamp.to_pydatetime().replace(tzinfo=None) for stamp in ours["orbit.epoch_utc"][:CASES]]
    theirs = flown_in_basilisk(
        job(mission._scenarios["nadir"], json.loads(table.read_text())["phases"]["nadir"], epochs)
    )
    errors = ours["pointing_mean_deg"]
    row = (
        f"mean nadir error after 10 h, {CASES} cases",
        about(ranked(theirs, 0.5), "deg"),
        errors[:CASES],
        f"Basilisk's cases: {spread(theirs, 'deg')}. Ours over {OUR_CASES}: {spread(errors, 'deg')}",
    )
    return f"""The picosat's gains from `make run` are exported as JSON, and a law written from the exported equation flies them in Basilisk 2.12.1 for 30 h. Basilisk supplies the motion, J2, gravity gradient, the coils, the residual dipole, drag in NRLMSISE-00 air, and sunlight with eclipses. The field is IGRF, from a table that ppigrf computes. Both simulators start from the same cases, and each draws its own sensor noise.

{claims([row], "Basilisk")}"""
