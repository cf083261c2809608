"""What users type for sites, batteries, cones, shared modes and scoped requirements."""

import pytest

import tuner
from tests.short_day import DAY
from tests.support import mission, scenario


@pytest.mark.parametrize(
    "text", ["30 Wh", "30Wh", "30 wh", "30 WH", "30 Whr", "30 W-hr", "0.03 kWh", "30000 mWh"]
)
def test_a_capacity_in_watt_hours(text):
    assert scenario(DAY, {"battery.capacity": text}).nominal["battery.capacity"] == 108000


def test_an_override_may_use_another_name_for_a_sites_key():
    assert scenario(DAY, {"sites.Home-1.lat": "90 S"}).sites["Home-1"]["latitude"] == pytest.approx(
        -1.5707963
    )


@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("battery.capacity", "2600 mAh", "nominal voltage"),
        ("battery.capacity", "2.6 Ah", "nominal voltage"),
        ("battery.capacity", "30 MWh", "30 W h"),
        ("sites.Home-1.elevation", "400 m", "write altitude"),
        ("sites.kiruna", [68, 21], "latitude and longitude"),
        ("modes.talk.power", "4 W", "its own keys are target, load"),
        ("modes.talk.target.primary.toward", "Home-1", 'write { site = "Home-1" }'),
        ("requirements.0.during", "not eclipse", "name what must hold"),
        ("requirements.0.during", "no-eclipse", "name what must hold"),
        ("requirements.0.during", "talk, sunlight", "as a list"),
        ("requirements.0.id", "pointing_mean", "another metric"),
        ("keep_estimator", True, "write start.keep_estimator"),
    ],
)
def test_an_error_names_the_key_and_the_cure(key, value, cure):
    with pytest.raises(tuner.InputError) as raised:
        mission(DAY, {key: value})
    assert key.removesuffix(".kiruna") in str(raised.value)
    assert cure in str(raised.value)


@pytest.mark.parametrize(("limit", "warns"), [(20, True), ("20 %", False), (0.2, False)])
def test_a_percentage_without_its_sign_would_always_pass(limit, warns):
    warnings = mission(
        DAY, {"requirements": [{"metric": "mode_talk_fraction", "below": limit, "probability": 0.5}]}
    ).warnings
    assert any('write "20 %"' in text for text in warnings) == warns


OWN_LAW = """
from tuner.plugin import Law, Setting


def step(sensed, craft, gains, memory, command):
    command.dipole_body_A_m2 = gains.NAME * sensed.field_body_T


LAW = Law("mine", step, gains={}, settings={"NAME": Setting("")}, senses=("field",))
"""


@pytest.mark.parametrize("name", ["load", "like", "wheels"])
def test_a_plug_ins_setting_keeps_a_name_that_is_now_a_key(name, tmp_path):
    (plugin := tmp_path / "mine.py").write_text(OWN_LAW.replace("NAME", name))
    modes = {"a": {"law": "mine", name: 2}}
    found = scenario({"law": None, "modes": modes, f"modes.a.{name}.search": [1, 3]}, plugin=plugin)
    assert (found.parameters[f"a_{name}"].value, *found.parameters[f"a_{name}"].bounds) == (2, 1, 3)
