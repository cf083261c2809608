"""The files of a folder of flight code."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tuner.codegen.blocks import comment, wrapped
from tuner.codegen.kinds import size_of
from tuner.export import source_code
from tuner.export.flight.controller import Controller
from tuner.export.flight.description import DESCRIPTION, code_digest, describe, table_numbers
from tuner.export.flight.phase import PhaseCode
from tuner.export.flight.recording import SAMPLES, Numbers, record
from tuner.export.numbers import Storage
from tuner.export.table import ExportTable
from tuner.mission.scenario import Scenario
from tuner.simulation.gains import GainTable

# With these, no starter needs more than its estimate on a Cortex-M4F at -Os. The compiler adds many temporaries.
_FLASH_BYTES_PER_WORD = {"float": 4.9, "double": 6.0}
_STACK_PER_VARIABLE_BYTE = 3.6
_LEAST_STACK_BYTES = 200


def _literals(values: np.ndarray) -> str:
    rows = (
        ", ".join(map(repr, row)).replace("inf", "HUGE_VAL").replace("nan", "NAN") + ","
        for row in np.atleast_2d(values).tolist()
    )
    return "\n".join(line for row in rows for line in wrapped(row, "    ")) if values.size else "    0.0"


class _Recorded:
    """The self-test's tables. Equal ones are written once."""

    def __init__(self) -> None:
        self.fields: dict[tuple[tuple[str, str], ...], str] = {}
        self.values: dict[str, str] = {}

    def _name_of(self, values: np.ndarray | None) -> str:
        return (
            "NULL"
            if values is None
            else self.values.setdefault(_literals(values), f"NUMBERS_{len(self.values)}")
        )

    def block(self, numbers: Numbers) -> str:
        """Return the initialiser of a `block_t`."""
        if not numbers.paths:
            return "{NULL, 0, NULL, NULL}"
        fields = self.fields.setdefault(
            tuple(zip(numbers.paths, numbers.c_types, strict=True)), f"FIELDS_{len(self.fields)}"
        )
        return f"{{{fields}, {len(numbers.paths)}, {self._name_of(numbers.values)}, {self._name_of(numbers.tolerances)}}}"


def _limits(number: int, phase: PhaseCode) -> Iterator[dict[str, Any]]:
    """Yield the largest magnitude of each command, with room for a float's rounding."""
    coils = phase.table.coils
    wheels = phase.table.wheels
    for at in range(len(coils.dipole_body_A_m2) if coils else 0):
        yield {"phase": number, "path": f"coil_drive[{at}]", "most": 1.0}
    for at, limit_N_m in enumerate(wheels.max_torque_N_m.tolist() if wheels else []):
        yield {"phase": number, "path": f"wheel_torque_N_m[{at}]", "most": limit_N_m * (1 + 1e-6)}


def _self_test(controller: Controller, samples: int, warnings: list[str]) -> dict[str, Any]:
    recorded = _Recorded()
    stretches = []
    for number, phase in enumerate(controller.phases):
        found = record(phase, samples)
        seen = {
            int(mode)
            for each in found
            for mode in each.outputs.values[:, each.outputs.paths.index("outputs.mode")]
        }
        if not found:
            warnings.append(
                f"phase {phase.scenario.name}: its nominal case never begins, so the self-test leaves it out"
            )
        elif missed := [mode.name for at, mode in enumerate(phase.scenario.modes) if at not in seen]:
            warnings.append(
                f"phase {phase.scenario.name}: its nominal case never enters {', '.join(missed)}, so the self-test"
                " leaves that out; --flight-code flies every mode that a case enters"
            )
        stretches += [
            {
                "title": f"{phase.scenario.name}: {each.title}",
                "phase": number,
                "count": len(each.inputs.values),
                "blocks": [
                    recorded.block(block) for block in (each.before, each.inputs, each.models, each.outputs)
                ],
                "forecasts": {span: recorded.block(block) for span, block in each.forecasts.items()},
            }
            for each in found
        ]
    return {
        "stretches": stretches,
        "recorded": recorded,
        "limits": [limit for pair in enumerate(controller.phases) for limit in _limits(*pair)],
        "gain_paths": [
            number["path"]
            for phase in controller.phases
            for number in table_numbers(phase)
            if phase.table.entry(number["key"]).kind == "gain"
        ],
        "has_plan": "plan" in controller.glue.state.members,
    }


def _sizes(controller: Controller, code: str) -> dict[str, int]:
    glue = controller.glue
    words = re.findall(r"[\w.]+", re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL))
    stack_bytes = _LEAST_STACK_BYTES + _STACK_PER_VARIABLE_BYTE * glue.program.stack_bytes(
        f"{controller.prefix}_step"
    )
    return {
        "ram_bytes": sum(size_of(struct)[0] for struct in (glue.state, glue.inputs, glue.outputs)),
        "flash_kB": math.ceil(len(words) * _FLASH_BYTES_PER_WORD[glue.real.c_name] / 1000),
        "stack_bytes": 100 * math.ceil(stack_bytes / 100),
    }


def flight_files(
    table: ExportTable,
    scenarios: Mapping[str, Scenario],
    values: GainTable,
    storage: Storage,
    warnings: list[str],
    samples: int = SAMPLES,
) -> dict[str, str]:
    """Return the folder's files by name. `samples` is the length of each stretch of the self-test."""
    header = {"adcs_gains.h": source_code.c_header(table, storage)}
    controller = Controller(table, scenarios, values, storage.c_type)
    glue = controller.glue
    sections = glue.program.sections()

    def render(name: str, **more: Any) -> str:
        return source_code.render(f"flight/{name}.j2", table, storage, **more)

    constants = [
        "\n".join([*comment(each.doc), f"#define {each.name} 0x{each.value:04X}u"])
        for each in glue.program.declarations.public_constants
    ]
    files = {"adcs.h": render("adcs.h", sections=sections, constants=constants)}
    files["adcs.c"] = render("adcs.c", sections=sections)
    named = code_digest({name: text.encode() for name, text in (files | header).items()})
    files["adcs_test.c"] = render("adcs_test.c", **_self_test(controller, samples, warnings))
    files["Makefile"] = render("Makefile")
    files["README.md"] = render(
        "README.md",
        digest=named,
        inputs=glue.inputs,
        outputs=glue.outputs,
        phases=controller.phases,
        has_plan="plan" in glue.state.members,
        notes=warnings,
        **_sizes(controller, "\n".join([*sections.data, *sections.functions])),
    )
    return files | {DESCRIPTION: describe(controller, named)} | header
