"""The docs' examples and the notebooks run, and the package installs."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbformat
import pytest
import tomlkit
import yaml
from nbclient import NotebookClient
from typer.testing import CliRunner

import tuner
from tests.support import CAMPAIGNS, ROOT, SMALL_SEARCH, environment, fly, write_mission
from tuner.cli.app import app
from tuner.results.commands import setting_text

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = ["--set", f"tuning={setting_text(SMALL_SEARCH['tuning'])}"]
ONE_ROUND = [*SMALL, "--set", "tuning.max_runs=2"]


def fenced(page):
    """The language and the text of each block, in order."""
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text("utf-8"), re.DOTALL)


def blocks(page, language):
    return [text for kind, text in fenced(page) if kind == language]


def add_to_mission(path, block):
    """Appends a block as a reader would: a section that the file already has takes the new lines."""
    mission = tomlkit.parse(path.read_text("utf-8")).unwrap()
    for section, keys in tomlkit.parse(block).unwrap().items():
        mission.setdefault(section, {}).update(keys)
    path.write_text(tomlkit.dumps(mission), "utf-8")


def call(words):
    done = CliRunner().invoke(app, words + ONE_ROUND * (words[0] == "run"))
    assert done.exit_code == 0, f"{words}\n{done.output}"


def test_the_tutorial_and_the_pages_that_continue_it():
    for page in ("tutorial", "export", "bench"):
        for language, text in fenced(page):
            if language == "console":
                for line in text.splitlines():
                    program, *words = shlex.split(line)[1:]
                    if program == "tuner":
                        call(words)
                    else:
                        subprocess.run([program, *words], check=True, timeout=300)
            elif (page, language) == ("tutorial", "toml"):
                add_to_mission(Path("1u.toml"), text)
    pointing_deg = tuner.open_results("first").cases["nadir"]["pointing_mean_deg"]
    assert pointing_deg.quantile(0.95) < 25  # the tutorial's 40 deg is met with room
    assert "mekf_gyro_noise" in Path("adcs_gains.h").read_text()
    assert not tuner.load("1u.toml").warnings
    exec(blocks("tutorial", "python")[0], {})
    Path("table.j2").write_text(blocks("export", "jinja")[0])
    call(["export", "first", "--template", "table.j2", "--out", "table.txt"])
    assert "param set detumble_k " in Path("table.txt").read_text()
    add_to_mission(Path("1u.toml"), blocks("export", "toml")[0])
    call(["simulate", "1u.toml", "--gains", "first", "--out", "named"])
    call(["export", "named", "--format", "c"])
    assert "m = +BDOT_GAIN * dB" in Path("named/export/adcs_gains.h").read_text()


def test_the_mission_and_plug_in_examples():
    Path("m.toml").write_text(blocks("mission", "toml")[0])
    assert tuner.load("m.toml").phases == ("detumble", "spin")
    Path("law.py").write_text(blocks("plugins", "python")[0])
    assert fly({"law": "gentle", "gains.k": 1e6}, plugin=Path("law.py"))[0][
        "m_x_A_m2"
    ].abs().max() == pytest.approx(0.1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
                for title in re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            ]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, monkeypatch):
    shutil.copytree(CAMPAIGNS, "campaigns")
    shutil.copytree(ROOT / "notebooks", "notebooks")
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    done = NotebookClient(
        nbformat.read(path, 4), timeout=300, resources={"metadata": {"path": "notebooks"}}
    ).execute()
    assert done.cells[-1].outputs


def test_the_container_and_conda_files_parse_and_publish_no_port():
    compose = yaml.safe_load((ROOT / "cluster" / "compose.yaml").read_text())
    assert compose["networks"]["default"]["internal"]
    assert all(
        "ports" not in service and "tls.env" in service["entrypoint"][2]
        for service in compose["services"].values()
    )
    assert "conda-forge" in yaml.safe_load((ROOT / "cluster" / "environment.yml").read_text())["channels"]


@pytest.mark.parametrize("how", ["wheel", "git"])
def test_an_installed_package_runs_the_picosat_outside_the_checkout(how):
    for name in ("tuner", "campaigns"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    if how == "wheel":
        subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd="source", check=True)
        package = next(Path("source/dist").glob("*.whl"))
    else:
        for words in (
            ["init", "-q"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-qm", "All"],
        ):
            subprocess.run(["git", *words], cwd="source", check=True)
        package = f"git+{Path('source').absolute().as_uri()}"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-index",
            "--no-build-isolation",
            "--target",
            "site",
            package,
        ],
        check=True,
    )
    shutil.rmtree("source")
    # Without `site`, Python skips the link to the checkout, and still finds the dependencies on the path.
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path("site").absolute()), sysconfig.get_path("purelib")])
    }
    shorter = ["--set", "phases.nadir.duration=11 h", "--cases", "8"]
    for words, status in (
        (["init", "picosat"], 0),
        (["run", "picosat.toml", *SMALL, *shorter, "--force", "--out", "out"], 1),
    ):
        assert (
            subprocess.run([sys.executable, "-S", "site/bin/tuner", *words], env=variables).returncode
            == status
        )
    assert Path("out/report.html").exists()
    assert "ADCS_PHASE_SUN" in Path("out/export/adcs_gains.h").read_text()


def test_the_worked_sensor_is_one_file_and_one_registry_line():
    shutil.copytree(ROOT / "tuner", "tuner", ignore=shutil.ignore_patterns("__pycache__"))
    Path("tuner/plant/sensors/ring.py").write_text(blocks("architecture", "python")[0])
    registry = (
        Path("tuner/registry.py").read_text().replace("    Knowledge(),\n", "    Knowledge(),\n    Ring(),\n")
    )
    Path("tuner/registry.py").write_text(f"from tuner.plant.sensors.ring import Ring\n{registry}")
    write_mission(Path("m.toml"), {"law": "spin", "gains.k_omega": 1e-4, "target.rate": "0 deg/s"})
    command = [
        sys.executable,
        "-m",
        "tuner",
        "simulate",
        "m.toml",
        "--set",
        "ring.noise=0.01 rad/s",
        "--out",
        "out",
    ]
    subprocess.run(command, env=environment(PYTHONPATH="."), check=True)
    rows = tuner.open_results("out").trajectory["p"]
    assert (rows["w_sensed_x_rad_s"] - rows["w_x_rad_s"]).std() == pytest.approx(0.01, rel=0.15)
