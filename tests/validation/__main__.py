"""Writes docs/validation.md. Finished studies are kept under results/validation, so a second run is quick."""

import logging
import os

from tests.support import ROOT
from tests.validation import ground, others, picosat
from tests.validation.page import WORK

HEAD = """# Validation

`make validation` computes this page. A figure is the median over dispersed cases (100 unless stated), with the 5th and 95th percentiles in brackets. "never" is a case in which the event did not come. No model was fitted to a paper.
"""

if __name__ == "__main__":
    logging.getLogger("tuner").setLevel(logging.ERROR)
    WORK.mkdir(parents=True, exist_ok=True)
    os.chdir(WORK)
    sections = [HEAD]
    for section in (
        ground.references,
        picosat.section,
        others.carletta,
        others.farissi,
        others.wheels,
        ground.borges,
        ground.tools,
    ):
        sections.append(section())
        print(sections[-1], flush=True)
    (ROOT / "docs" / "validation.md").write_text("\n".join(sections), encoding="utf-8")
