"""Writes docs/validation.md: all of it, or only the sections that are named.

Finished studies are kept under results/validation, so a second run is quick.
"""

import importlib
import logging
import os
import re
import sys
import time

from tests.support import ROOT
from tests.validation.rule import RULE

# In the page's order. Each is a module in sections/, with a HEADING and a text() that has no heading in it.
SECTIONS = (
    "trajectories",
    "basilisk_flight",
    "flight_code",
    "flight_campaigns",
    "py4",
    "flexible",
    "wheel_feedback",
    "day",
    "avoidance",
    "unused",
    "sensors",
    "horizon",
    "allan",
    "two_trackers",
    "verdicts",
    "drivers",
    "requirements",
    "front",
    "hardware",
    "margins",
    "stress",
    "fitting",
    "spoilt_logs",
    "innocube",
    "picosat",
    "both_axes",
    "lqr",
    "tigrisat",
    "farissi",
    "wheels",
    "borges",
    "passive",
    "bench",
)
PAGE, WORK = ROOT / "docs" / "validation.md", ROOT / "results" / "validation"
HEAD = f"""# Validation

`make validation` computes this page. `make validation SECTIONS="py4 wheels"` computes only those modules of `tests/validation/sections`, and keeps the rest. A figure is the median over dispersed cases (100 unless stated), with the 5th and 95th percentiles in brackets. "never" is a case in which the event did not come. No model was fitted to a paper.

{RULE}"""


def texts_by_heading(page):
    parts = re.split(r"^(##+ .*)\n", page, flags=re.MULTILINE)
    return {heading: text.strip() for heading, text in zip(parts[1::2], parts[2::2], strict=True)}


def update(page, sections, chosen):
    """Computes the chosen sections. Each is written at once, so that a fault in a later one loses nothing."""
    if unknown := [name for name in chosen if name not in sections]:
        sys.exit(f"no section {', '.join(unknown)}; there are: {' '.join(sections)}")
    texts = texts_by_heading(page.read_text("utf-8")) if page.exists() else {}
    if absent := [name for name, it in sections.items() if name not in chosen and it.HEADING not in texts]:
        sys.exit(f"the page has no text to keep for {', '.join(absent)}; add to SECTIONS")
    headings = [section.HEADING for section in sections.values()]
    for name in chosen:
        started_s, section = time.monotonic(), sections[name]
        texts[section.HEADING] = (section.text() or texts[section.HEADING]).strip()
        parts = [f"{heading}\n\n{texts[heading]}\n" for heading in headings if heading in texts]
        page.write_text("\n".join([HEAD, *parts]), encoding="utf-8")
        print(f"{name}: {time.monotonic() - started_s:.0f} s", flush=True)


if __name__ == "__main__":
    logging.getLogger("tuner").setLevel(logging.ERROR)
    modules = {name: importlib.import_module(f"tests.validation.sections.{name}") for name in SECTIONS}
    WORK.mkdir(parents=True, exist_ok=True)
    os.chdir(WORK)
    update(PAGE, modules, sys.argv[1:] or SECTIONS)
