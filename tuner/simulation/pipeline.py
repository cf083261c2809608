"""Chooses the kernel's stages for a scenario. The choice never depends on what one case drew."""

import math
from dataclasses import asdict, dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from tuner import quaternions
from tuner.kernel import coils, frames, loop, metrics, noise, recorder, rigid_body, scoring, sensors, wheels
from tuner.kernel.constants import EARTH_ROTATION_RAD_S
from tuner.kernel.layout import Config, State, Toward, Waypoint
from tuner.kernel.simd import WIDTH, Compiled
from tuner.kernel.simd.records import allocate
from tuner.mission.cases import Cases
from tuner.mission.metrics import METRICS, Metric
from tuner.mission.scenario import PERIOD_KEY, Scenario
from tuner.mission.schema.plan import Aim
from tuner.mission.timing import Sampling
from tuner.simulation.plant import segment_count, sides

_AUTO_STEP_S = 5.0


class Want(Enum):
    FITNESS = auto()
    METRICS = auto()
    HANDOVER = auto()  # the state in which the next phase starts


@dataclass(frozen=True)
class Plan:
    """How to run a scenario."""

    want: Want = Want.METRICS
    recording: bool = False
    refinement: int = 1  # divides every integration step
    duration_s: float | None = None  # in place of the phase's own
    until_detumbled: bool = False
    single: bool = False  # precision, of everything after the frames
    law_address: int = 0  # in place of the law's own step
    metrics: tuple[Metric, ...] = ()  # to measure beside the fitness

    def measures(self, *needs: str) -> bool:
        return self.want == Want.METRICS or any(metric.needs in needs for metric in self.metrics)

    def duration_of(self, scenario: Scenario) -> float:
        return self.duration_s or scenario.phase.duration


def follows(scenario: Scenario) -> bool:
    return scenario.target.rate == "follow" and scenario.target.primary is not None


def _aims(scenario: Scenario) -> bool:
    return scenario.target.primary is not None and (
        scenario.senses("attitude") or (scenario.senses("rate") and follows(scenario))
    )


def senses_motion(scenario: Scenario) -> bool:
    return (
        any(scenario.senses(what) for what in ("rate", "attitude", "sun")) or scenario.estimator is not None
    )


def has_real_magnetometer(scenario: Scenario) -> bool:
    errors = (
        f"magnetometer.{name}"
        for name in ("noise", "bias", "skew", "misalignment", "resolution", "delay", "coil_coupling")
    )
    return scenario.senses("field") and (
        scenario.has(*errors) or scenario.has("magnetometer.scale", "magnetometer.range", ideal=1.0)
    )


def _integrator(scenario: Scenario) -> Compiled:
    coil_timing = segment_count(scenario) > 1 or scenario.has(
        "magnetorquers.rise_time", "magnetometer.coil_coupling"
    )
    if coil_timing or scenario.wheel_count or scenario.on_bench:
        return rigid_body.propagate
    return (
        rigid_body.propagate_simple
        if scenario.has("spacecraft.products_of_inertia")
        else rigid_body.propagate_principal
    )


def allows_single(scenario: Scenario) -> bool:
    """Wheels point too finely for single precision, and estimators subtract numbers that are too alike."""
    delicate = scenario.wheel_count or scenario.estimator or scenario.law.can_crash or scenario.on_bench
    return scenario.tuning.precision == "auto" and not delicate


def _ranks_errors(scenario: Scenario, plan: Plan) -> bool:
    return scenario.target.primary is not None and (
        plan.want == Want.METRICS or METRICS["pointing_p95"] in plan.metrics
    )


def stages(scenario: Scenario, plan: Plan) -> list[Compiled]:
    drives = scenario.law.drives
    jitter = scenario.has("wheels.static_imbalance", "wheels.dynamic_imbalance")
    timed = plan.measures("") or plan.until_detumbled or scenario.phase.stop_if.not_detumbled_by is not None
    chosen = (
        (wheels.add_jitter, jitter),
        (wheels.sense_wheels, scenario.wheel_count),
        (
            sensors.read_magnetometer if has_real_magnetometer(scenario) else sensors.sense_field,
            scenario.senses("field"),
        ),
        (sensors.sense_motion, senses_motion(scenario)),
        (sensors.consult_models, scenario.senses("field-model")),
        (loop.estimate, scenario.estimator),
        (sensors.aim, _aims(scenario)),
        (sensors.find_sun, scenario.senses("sun")),
        (loop.control, drives),
        (coils.drive_coils, "magnetorquers" in drives),
        (wheels.check_wheel_commands, "wheels" in drives),
        (scoring.score, True),
        (scoring.watch_detumbling, timed),
        (scoring.hand_over_at_end, plan.want == Want.HANDOVER and not plan.until_detumbled),
        (metrics.measure_pointing, plan.measures("primary", "secondary") and scenario.target.primary),
        (metrics.rank_pointing, _ranks_errors(scenario, plan)),
        (metrics.measure_coils, plan.measures("coils", "power") and "magnetorquers" in drives),
        (metrics.measure_estimate, plan.measures("estimator", "kalman", "offset") and scenario.estimator),
        (recorder.record, plan.recording),
        (wheels.remove_jitter, jitter),
        (_integrator(scenario), True),
    )
    return [stage.single if plan.single else stage for stage, needed in chosen if needed]


def block_layout(scenario: Scenario, plan: Plan) -> dict[str, int]:
    """Where the parts that follow the state start, and the rows of the whole block."""
    law, estimator = scenario.law, scenario.estimator
    sizes = {
        "law_parameters_row": law.parameter_layout.rows,
        "law_memory_row": law.memory_layout.rows,
        "estimator_parameters_row": estimator.parameter_layout.rows if estimator else 0,
        "estimator_memory_row": estimator.memory_layout.rows if estimator else 0,
        "histogram_row": (metrics.HISTOGRAM_BINS if _ranks_errors(scenario, plan) else 0),
        "block_rows": 0,
    }
    return dict(zip(sizes, (State.layout.rows + np.cumsum([0, *sizes.values()])).tolist(), strict=False))


def _toward(scenario: Scenario, aim: Aim | None) -> int:
    if aim is None:
        return Toward.NOTHING
    if scenario.profile is not None:
        return Toward.PROFILE
    return Toward[aim.toward.upper().replace("-", "_")] if isinstance(aim.toward, str) else Toward.INERTIAL


def pack_waypoints(scenario: Scenario) -> np.ndarray:
    """The profile turns at a steady rate from each row to the next, and holds still beyond its ends."""
    if scenario.profile is None or not (scenario.target.primary and scenario.target.secondary):
        return allocate(1)
    time_s, attitude = scenario.profile[:, 0], scenario.profile[:, 1:]
    back = quaternions.inverse(attitude)
    rate_body = (
        quaternions.rotation_vector_rad(quaternions.compose(attitude[1:], back[:-1]))
        / np.diff(time_s)[:, None]
    )
    body = {
        "primary": scenario.target.primary.body,
        "secondary": scenario.target.secondary.body,
        "rate_rad_s": np.concatenate([rate_body, np.zeros((1, 3))]),
    }
    table = Waypoint.layout.pack(
        {"time_s": time_s}
        | {name: quaternions.to_body(back, np.array(vector)) for name, vector in body.items()},
        len(time_s),
    )
    return np.repeat(table.T[:, :, None], WIDTH, axis=2)


def _switches(scenario: Scenario) -> dict[str, Any]:
    magnetorquers, motion = scenario.document.magnetorquers, senses_motion(scenario)
    random = {
        "knowledge_noise": motion and scenario.has("knowledge.attitude_noise", "knowledge.rate_noise"),
        "knowledge_drift": motion and scenario.has("knowledge.attitude_drift", "knowledge.rate_drift"),
        "field_noise": scenario.senses("field") and scenario.has("magnetometer.noise"),
        "dipole_wander": "residual-dipole" in scenario.torques and scenario.has("spacecraft.residual_wander"),
        "coil_noise": scenario.has("magnetorquers.noise"),
    }
    errs = any(random.values()) or scenario.has(
        "knowledge.attitude_bias", "knowledge.rate_bias", "magnetometer.bias"
    )
    return random | {
        "add_errors": noise.add_errors.address if errs else 0,
        "coil_count": scenario.coil_count,
        "wheel_count": scenario.wheel_count,
        "face_count": len(sides(scenario)),
        "segment_count": segment_count(scenario),
        "keep_direction": bool(magnetorquers and magnetorquers.saturation == "keep-direction"),
        "imperfect_coils": (
            bool(magnetorquers and magnetorquers.pwm_bits)
            or scenario.has("magnetorquers.noise", "magnetorquers.nonlinearity")
        ),
        "coil_lag": scenario.has("magnetorquers.rise_time"),
        "gravity_gradient": "gravity-gradient" in scenario.torques,
        "drag": "drag" in scenario.torques,
        "solar_pressure": "solar-pressure" in scenario.torques,
        "pendulum": scenario.on_bench,
        "air_rotation_rad_s": EARTH_ROTATION_RAD_S * scenario.document.environment.atmosphere.corotating,
        "primary": _toward(scenario, scenario.target.primary),
        "secondary": _toward(scenario, scenario.target.secondary),
        "follow": follows(scenario),
        "either_way": bool(scenario.target.primary and scenario.target.primary.either_way),
        "waypoint_count": 0 if scenario.profile is None else len(scenario.profile),
    }


def pack_config(scenario: Scenario, plan: Plan, cases: Cases, node_spacing_s: float) -> np.ndarray:
    """For cases that share a control period."""
    phase, period_s, duration_s = scenario.phase, float(cases[PERIOD_KEY][0]), plan.duration_of(scenario)
    step, sampling = scenario.document.simulation.step, Sampling.of(phase, period_s, duration_s)
    longest_s = min(_AUTO_STEP_S if step == "auto" else step, period_s)
    chosen, deadline_s = stages(scenario, plan), phase.stop_if.not_detumbled_by
    fields = (
        _switches(scenario)
        | block_layout(scenario, plan)
        | {f"stages.{at}": stage.address for at, stage in enumerate(chosen)}
    )
    return Config.layout.pack(
        fields
        | {
            "stage_count": len(chosen),
            "build_frames": frames.build_frames.address,
            "narrow_frames": loop.narrow_frames.address if plan.single else 0,
            "propagate": _integrator(scenario).address if plan.recording else 0,
            "law": (
                plan.law_address
                or (scenario.law.compiled.single if plan.single else scenario.law.entry).address
            ),
            "estimator": scenario.estimator.entry.address if scenario.estimator else 0,
            "period_s": period_s,
            "duration_s": duration_s,
            **asdict(sampling),
            "last_window_step": sampling.last_window_step,
            "steady_after_s": phase.steady_after,
            "node_spacing_s": node_spacing_s,
            "longest_step_s": longest_s,
            "slow_motion_squared": (rigid_body.SUBSTEP_DENSITY * longest_s) ** -1.6,
            "refinement": plan.refinement,
            "coil_queue": 1 + math.ceil(round(cases.get("magnetorquers.delay").max() / period_s, 9)),
            "field_queue": math.ceil(round(cases["magnetometer.delay"].max() / period_s, 9)),
            "detumbled_by_rate": phase.detumbled.rate is not None,
            "detumble_hold_s": phase.detumbled.hold,
            "detumble_deadline_s": math.inf if deadline_s is None else deadline_s,
            "hand_over": plan.until_detumbled,
            "acquisition_hold_s": phase.acquisition_hold,
        }
    )
