"""Compiles what some scenarios need, so that workers find it in the cache."""

from collections.abc import Iterable

from tuner.environment.cowell import follow_orbit
from tuner.kernel.environments import aim_modes, complete_environment, sample_environment
from tuner.kernel.loop import advance, advance_on_one_orbit, narrow_samples
from tuner.kernel.noise import draw_noise
from tuner.mission.scenario import Scenario
from tuner.model.setup import Output, RunOptions
from tuner.simulation.assembly import Assembly, allows_single


def warm_up(scenarios: Iterable[Scenario], searching: bool) -> None:
    """Compile every stage of these phases and those before them, in single precision too if `searching`."""
    for link in (link for scenario in scenarios for link in scenario.chain):
        assemblies = [Assembly(link, RunOptions(recording=True))]
        entries = [
            advance,
            advance_on_one_orbit,
            sample_environment,
            complete_environment,
            draw_noise,
            follow_orbit,
        ]
        entries += [part.compiled for law in link.laws for part in law.parts if not part.can_crash]
        entries += [aiming.target.stage for aiming in assemblies[0].targets.values()]
        if link.modes:
            entries.append(aim_modes)
        if searching and allows_single(link):
            required = frozenset(name for limit in link.limits for name in limit.measured)
            assemblies.append(Assembly(link, RunOptions(Output.FITNESS, single=True, metrics=required)))
            entries += [advance.single, narrow_samples]
        for entry in (*entries, *(stage for assembly in assemblies for _, stage, _ in assembly.stages)):
            _ = entry.address
