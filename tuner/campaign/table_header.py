"""Tells the keys in a parts table's header from its labels, and from keys that are misspelt."""

import re
from dataclasses import dataclass, replace
from difflib import get_close_matches

from tuner.campaign.table_cells import bare_unit, is_unit
from tuner.mission.mission import Mission
from tuner.mission.schema import keys
from tuner.mission.schema.document import Document
from tuner.mission.schema.plan import Phase

_KEY = r"""\w+(?:\.(?:[\w-]+|"[^"]*"|'[^']*')|\[\d+\])+"""
_KEY_AND_UNIT = re.compile(rf"(?P<name>{_KEY})\s*(?:[,/]\s*|\bin\s+(?=\S))?(?P<unit>.*)")
_LABEL_AND_UNIT = re.compile(r"(?P<name>.+?)\s*(?P<unit>\[.*\]|\(.*\))")
# These end a key too, but in a parts table they describe the part.
_USUAL_LABELS = ("mass", "weight", "size", "name", "model", "kind", "variant", "wheel", "wheels", "count")
_LIKENESS = 0.85  # of a label to a key, from which it is taken for a misspelling


@dataclass(frozen=True)
class Heading:
    """A column's heading. `title` is its whole text, and `name` is that without the unit."""

    title: str
    name: str
    unit: str
    is_key: bool

    def with_unit(self, cell: str) -> "Heading":
        """Return the heading with its cell of a row of units, or raise ValueError if it has another unit."""
        unit = bare_unit(cell)
        if not unit or unit == self.unit or unit.lower() in ("unit", "units"):
            return self
        if self.unit:
            raise ValueError(f'"{self.title}" has the unit {unit} in the row below; keep one of the two')
        return replace(self, title=f"{self.title} [{unit}]", unit=unit)


def read_heading(title: str) -> Heading:
    """Return what a cell of the header says. A dotted name within a section is a key, which loading checks."""
    if found := _KEY_AND_UNIT.fullmatch(title.lstrip("# ")):
        name = found["name"]
        section = re.split(r"[.\[]", name)[0]
        if section.lower() in Document.model_fields and (not found["unit"] or is_unit(found["unit"])):
            return Heading(title, name if section.islower() else name.lower(), bare_unit(found["unit"]), True)
    if found := _LABEL_AND_UNIT.fullmatch(title):
        return Heading(title, found["name"], bare_unit(found["unit"]), False)
    return Heading(title, title, "", False)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


def _known_keys(mission: Mission) -> list[str]:
    """Return the keys of the mission's own sections and phases, and then those of the sections that it lacks."""
    by_section = {
        name: [f"{name}.{own}" for own in section.model_fields]
        for name in Document.model_fields
        if name not in ("phases", "export") and (section := keys.section_at([name]))
    }
    found = [dotted for name, own in by_section.items() if name in mission._source for dotted in own]
    for name, scenario in mission._scenarios.items():
        found += [parameter.key(name) for parameter in scenario.parameters.values()]
        found += [f"phases.{keys.quoted(name)}.{own}" for own in Phase.model_fields]
    return list(dict.fromkeys([*found, *(dotted for own in by_section.values() for dotted in own)]))


def misspelling(heading: Heading, mission: Mission) -> str | None:
    """Return the refusal of a label that looks like a key. As a label it would change nothing, unnoticed."""
    name = heading.name.lower()
    if not name or name in _USUAL_LABELS or name in Document.model_fields:
        return None
    known = _known_keys(mission)
    spellings = {_letters(dotted): dotted for dotted in known}
    for dotted in known:
        if dotted.split(".")[0] in mission._source:
            spellings.setdefault(_letters(dotted.split(".")[-1]), dotted)
    words = name.split()
    # A unit may follow without brackets, and a section may be wrong or missing.
    tried = [name, *(" ".join(words[:at]) for at in range(1, len(words)) if is_unit(" ".join(words[at:])))]
    tried += [each.rpartition(".")[2] for each in tried if re.fullmatch(_KEY, each)]
    for each in tried:
        if each not in _USUAL_LABELS and (near := get_close_matches(_letters(each), spellings, 1, _LIKENESS)):
            return (
                f'column "{heading.title}" is no key, and would change nothing; did you mean'
                f' {spellings[near[0]]}? If it is only a label, call it "data sheet {_letters(heading.name)}"'
            )
    if (found := _KEY_AND_UNIT.fullmatch(name)) and found["name"].split(".")[0] in Document.model_fields:
        return f'column "{heading.title}": "{found["unit"]}" is not a unit; write KEY, or KEY [UNIT]'
    if re.fullmatch(_KEY, words[0]) and (
        near := get_close_matches(name.split(".")[0], Document.model_fields, 1, 0.75)
    ):
        return f'column "{heading.title}" is no key; did you mean one of {near[0]}? A label needs no dot'
    return None
