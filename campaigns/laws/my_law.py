"""A law of your own: B-dot that rests while the field hardly turns.

Set law = "my-law" in a phase, and add --plugin my_law.py to any command. docs/plugins.md has the rest.
"""

from typing import Any

from tuner.plugin import Gain, Law, Setting, Vector, norm, where


def step(sensed: Any, craft: Any, gains: Any, memory: Any, command: Any) -> None:
    if not sensed.first:
        change_T_s = (sensed.field_body_T - memory.last_field_T) / craft.period_s
        turning = norm(change_T_s) > gains.dead_band * norm(sensed.field_body_T)
        command.dipole_body_A_m2 = where(turning, -gains.k * change_T_s, 0.0)
    memory.last_field_T = sensed.field_body_T


LAW = Law(
    "my-law",
    step,
    gains={"k": Gain("A m^2 s/T")},
    settings={"dead_band": Setting("rad/s", default=0.002)},
    memory={"last_field_T": Vector},
    propose=lambda design: {"k": (1e3, 1e6)},
    senses=("field",),
    equation="m = -k * dB while |dB| > dead_band * |B|, else 0",
)
