"""Compiles what some scenarios need, so that workers find it in the cache."""

from collections.abc import Iterable

from tuner.environment.cowell import follow_orbit
from tuner.kernel.loop import advance
from tuner.mission.scenario import Scenario
from tuner.simulation.pipeline import Plan, stages


def warm_up(scenarios: Iterable[Scenario]) -> None:
    from tuner.kernel.frames import build_frames
    from tuner.kernel.noise import add_errors

    for scenario in scenarios:
        for link in scenario.chain:
            laws = [law.entry for law in link.laws if not law.can_crash]
            for entry in (
                advance,
                build_frames,
                add_errors,
                follow_orbit,
                *stages(link, Plan(recording=True)),
                *laws,
            ):
                _ = entry.address
