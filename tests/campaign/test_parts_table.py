"""A parts table is read as a spreadsheet saves it, or refused with its line."""

from pathlib import Path

import pytest

import tuner
from tests.support import BDOT, mission
from tuner.campaign.parts_table import read_parts_table

DIPOLE = "magnetorquers.max_dipole"


def read(text, encoding="utf-8", warnings=None):
    Path("parts.csv").write_bytes(text.encode(encoding))
    return read_parts_table(Path("parts.csv"), mission(BDOT), [] if warnings is None else warnings)


@pytest.mark.parametrize(
    "text",
    [
        f"part,{DIPOLE}\n007,0.15 A m^2\nb,\n",
        f"\ufeffpart;{DIPOLE}\r\n007;0,15 A m^2\r\nb;\r\n;\r\n;\r\n",
        f'sep=,\nCoils, autumn\n\n"part","{DIPOLE} [A m^2]"\n"007","0,15"\n# a remark, with a comma\n"b",""',
        f"part\t{DIPOLE} (A m^2)\n007\t0.15\nb\n\nPrices as of May\n",
        f"part,{DIPOLE},\n,A m^2,\n007,0.15,\nb,,\nTotal,0.15,\n",
        f"```csv\npart,{DIPOLE}\n007,0.15 A m^2\nb,\n```\n",
        f"part,{DIPOLE.upper()} in mA m^2\n007,0.15 A m^2\nb,\n",
    ],
)
def test_every_spelling_gives_the_same_points(text):
    rows = [(row.labels, row.settings) for row in read(text).rows]
    assert rows == [({"part": "007"}, {DIPOLE: "0.15 A m^2"}), ({"part": "b"}, {})]


@pytest.mark.parametrize("cell", ['"[0.1, 0.2, 0.3]"', "[0.1, 0.2, 0.3]", '"[0,1; 0,2; 0,3]"'])
def test_a_vector_takes_the_columns_unit(cell):
    value = read(f"{DIPOLE} [A m^2],part\n{cell},a").rows[0].settings[DIPOLE]
    assert value.replace(" ", "") == "[0.1,0.2,0.3]Am^2"


def test_labels_stay_text_and_those_that_read_as_numbers_can_be_plotted():
    table = read(f'number,{DIPOLE},mass,price\n007,1 A m^2,30 g,"$1,200.50"\n#12,2 A m^2,0.1 kg,\n', "utf-16")
    assert table.rows[1].labels == {"number": "#12", "mass": "0.1 kg", "price": ""}
    assert table.label_axes == {
        "mass": {"unit": "g", "values": [30, 100]},
        "price": {"unit": "$", "values": [1200.5, None]},
    }


def test_usual_labels_are_not_taken_for_keys():
    labels = "name,Part no.,vendor,notes,weight (g),size,lead time,status,cost,wheels,model,Rev.,TRL,length"
    assert len(read(f"{labels},{DIPOLE}\n{'x,' * 14}1 A m^2").rows[0].labels) == 14


@pytest.mark.parametrize(
    "name",
    [
        "magnetorquer.max_dipole",
        "max_dipole",
        "Max dipole [A m^2]",
        "coils.max_dipole",
        "max dipole A m^2",
        "Magnetorquers.Max Dipole",
    ],
)
def test_a_label_that_looks_like_a_key_is_refused(name):
    for text in (f"part,{name}\na,1", f"part,{name},spacecraft.mass\na,1,4 kg"):
        with pytest.raises(tuner.InputError, match=f"line 1.*did you mean {DIPOLE}"):
            read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("part,price\na,1", "no column is named as a key"),
        (f"part,{DIPOLE}\n", "0 rows"),
        (f"{DIPOLE},{DIPOLE} [A m^2]\n1,1", "two columns"),
        (f"part,{DIPOLE}\na,0,15 A m^2", "line 2: column 3"),
        (f"part;{DIPOLE}\na;1,500 mA m^2", "line 2.*may group thousands"),
        (f"part,{DIPOLE}\na,1 A m^2\nb,-1 A m^2", rf"line 3 \(b\): {DIPOLE}: it must be"),
        ("part,magnetorquers.max_dipol\na,1 A m^2", "did you mean max_dipole"),
        (f"verdict,{DIPOLE}\ngood,1 A m^2", 'column "verdict" of their own'),
        (f"fitness_s,{DIPOLE}\n1,1 A m^2", 'column "fitness_s" of their own'),
    ],
)
def test_a_bad_table_is_refused_before_any_work(text, message):
    Path("parts.csv").write_text(text)
    with pytest.raises(tuner.InputError, match=message):
        tuner.sweep(mission(BDOT), table="parts.csv", tune=True)
    assert not Path("results").exists()
