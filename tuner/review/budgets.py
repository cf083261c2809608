"""The budgets that a design review asks for: torque, momentum, power, and the pointing error by source."""

import numpy as np

from tuner.campaign.cases import run_cases
from tuner.campaign.montecarlo import campaign_parts
from tuner.kernel.layout import Status
from tuner.mission.scenario import Scenario
from tuner.model.setup import Columns
from tuner.results.budget_schema import Budgets, MomentumBudget
from tuner.results.files import digest
from tuner.review.momentum_budget import static_momentum, stored_momentum
from tuner.review.pointing_budget import pointing_budgets
from tuner.review.power_budget import median_and_worst, power_budget
from tuner.review.torque_balance import torque_balance
from tuner.review.torque_history import torque_history
from tuner.simulation.gains import GainTable
from tuner.simulation.sampling import Sample
from tuner.study import Study, show


def static_budgets(scenario: Scenario) -> Budgets:
    """Return the budgets that need neither gains nor a simulation."""
    torque = torque_balance(scenario)
    if torque is None:
        return {}
    if not scenario.law.drives_wheels:  # What the coils can remove depends on the attitude.
        return {"torque": torque}
    return {"torque": torque, "momentum": static_momentum(scenario)}


def _momentum(study: Study, scenario: Scenario, table: GainTable, columns: Columns) -> MomentumBudget:
    budget = static_momentum(scenario)
    chain = {link.name: table[link.name] for link in scenario.chain}
    history = (study.folder.parts / scenario.name / "budgets").remember(
        f"torques-{digest(chain)}", lambda: study.pool.run(torque_history, scenario, study.seed, chain)
    )
    if len(history["t_s"]):
        budget["stored"] = stored_momentum(scenario, history)
    budget["cases"] = len(columns["status"])
    budget["ended_early"] = int((columns["status"] != Status.OK).sum())
    if np.isfinite(columns.get("first_momentum_N_m_s", np.nan)).any():
        budget["start_N_m_s"] = median_and_worst(columns["first_momentum_N_m_s"])
    if "wheels" in budget and budget["ended_early"] < budget["cases"]:
        budget["wheel_peak_fraction"] = median_and_worst(columns["wheel_peak_fraction"])
    return budget


def budgets(study: Study, scenario: Scenario, table: GainTable, campaign: Sample) -> Budgets:
    """Return each budget that applies to a phase.

    `campaign` holds all the cases of the phase's campaign, whose results are read from the folder's parts.
    """
    columns = run_cases(study, scenario, campaign, table, campaign_parts(study, scenario)).finished(scenario)
    show(scenario.name, f"{scenario.name}: budgets")
    found: Budgets = {}
    if torque := torque_balance(scenario):
        found["torque"] = torque
        found["momentum"] = _momentum(study, scenario, table, columns)
    if power := power_budget(study, scenario, campaign, table, columns):
        found["power"] = power
    if pointing := pointing_budgets(study, scenario, table, campaign):
        found["pointing"] = pointing
    show(scenario.name, "")
    return found
