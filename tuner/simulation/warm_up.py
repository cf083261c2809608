"""Compiles what some scenarios need, so that workers find it in the cache."""

from collections.abc import Iterable

from tuner.environment.cowell import follow_orbit
from tuner.kernel.frames import build_frames
from tuner.kernel.loop import advance, narrow_frames
from tuner.kernel.noise import add_errors
from tuner.mission.scenario import Scenario
from tuner.simulation.pipeline import Plan, Want, allows_single, stages


def warm_up(scenarios: Iterable[Scenario], searching: bool) -> None:
    for link in (link for scenario in scenarios for link in scenario.chain):
        entries = [advance, build_frames, add_errors, follow_orbit, *stages(link, Plan(recording=True))]
        entries += [law.compiled for law in link.laws if not law.can_crash]
        if searching and allows_single(link):
            required = tuple(limit.metric for limit in link.limits)
            entries += [
                advance.single,
                narrow_frames,
                *stages(link, Plan(Want.FITNESS, single=True, metrics=required)),
            ]
        for entry in entries:
            _ = entry.address
