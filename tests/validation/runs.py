"""Runs of the missions in campaigns/."""

import tuner
from tests.support import CAMPAIGNS


def load(name, overrides=None):
    return tuner.load(CAMPAIGNS / f"{name}.toml", overrides)


def campaign(name, phase, overrides=None, cases=100, gains=None):
    return tuner.montecarlo(load(name, overrides), phases=phase, cases=cases, gains=gains).cases[phase]


def history(name, phase, overrides=None, **options):
    return tuner.simulate(load(name, overrides), phases=phase, **options).trajectory[phase]


def in_phase(phase, **keys):
    return {f"phases.{phase}.{key}": value for key, value in keys.items()}
