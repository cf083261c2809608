"""A phase's budgets as titled tables, each with a few sentences on how to read it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tuner.errors import listed
from tuner.model.metric import stated_metric
from tuner.plant.actuators.authority import numbered
from tuner.report.wording import Rows, number
from tuner.results.budget_schema import (
    Budgets,
    MomentumBudget,
    PointingBudget,
    PowerBudget,
    PowerCase,
    SourceEffect,
    TorqueBudget,
    WheelCapacity,
)

_DIGITS = 3
_LEAST_SHARE = 0.005  # which rounds to 0 %
_LEAST_CAPACITY_N_M_S = 1e-12  # Less is rounding.


class BudgetTable(NamedTuple):
    """One budget as the page shows it."""

    title: str
    text: str
    head: list[str]
    rows: Rows


def capitalised(text: str) -> str:
    """Return the text with a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]


def _amount(value: float | None, scale: float = 1.0) -> str:
    return "none" if value is None else number(scale * value, _DIGITS)


def _percent(fraction: float) -> str:
    return "under 1 %" if 0 < fraction < _LEAST_SHARE else f"{100 * fraction:.0f} %"


def _counted(count: int) -> str:
    return f"{count:,} case{'' if count == 1 else 's'}"


def _not_counted(names: Sequence[str], why: str = "") -> str:
    return f" Not counted{why}: {listed(list(names))}." if names else ""


def _ended_early(count: int) -> str:
    return f" Left out, and perhaps worse: {_counted(count)} that ended early." if count else ""


def _torque(budget: TorqueBudget) -> BudgetTable:
    torques_N_m = {
        **budget["disturbance_N_m"],
        "all disturbances": budget["total_N_m"],
        **{f"the {name} can give": each for name, each in budget["control_N_m"].items()},
    }
    rows = [
        [f"{capitalised(title)}, µN m", *(_amount(part, 1e6) for part in each)]
        for title, each in torques_N_m.items()
    ]
    for name, ratios in budget["ratio"].items():
        cells = ["no disturbance" if ratio is None else _amount(ratio) for ratio in ratios]
        rows.append([f"Ratio of {name} to disturbances", *cells])
    text = (
        "This is the nominal case, with each disturbance at its worst attitude, so the sum is an upper bound."
        " An actuator's torque about one axis takes no account of the other two."
    )
    if "coils" in budget["control_N_m"]:
        text += " The coils are in the orbit's weakest field at its best angle, and never give torque about the field."
    return BudgetTable(
        "Torque budget",
        text + _not_counted(budget["not_counted"]),
        ["", "about x", "about y", "about z"],
        rows,
    )


def _capacity_title(wheels: WheelCapacity) -> str:
    title = "The wheels hold, in their weakest direction"
    if wheels["directions"] < 3:
        title = f"The wheels hold, along only {wheels['directions']} of 3 axes"
    return title + (f", without {numbered('wheel', wheels['failed'])}" if wheels["failed"] else "")


def _window(budget: MomentumBudget) -> str:
    return "per orbit" if budget["stored"]["is_whole_orbit"] else "over the phase"


def _demands_N_m_s(budget: MomentumBudget) -> dict[str, float]:
    found = {}
    if "start_N_m_s" in budget:
        found["At the start, median case"] = budget["start_N_m_s"]["median"]
        found["At the start, worst case"] = budget["start_N_m_s"]["worst"]
    elif "nominal_start_N_m_s" in budget:
        found["At the start, nominal case"] = budget["nominal_start_N_m_s"]
    if "events_N_m_s" in budget:
        found["Kicks and burns"] = budget["events_N_m_s"]
    if stored := budget.get("stored"):
        if "wheels" in budget:
            found["Slews: largest rise of the body's momentum"] = stored["slew_N_m_s"]
        found["Disturbances, cyclic"] = stored["cyclic_N_m_s"]
        found[f"Disturbances, secular, {_window(budget)}"] = stored["secular_N_m_s"]
    return found


def _momentum_text(budget: MomentumBudget) -> str:
    stored = budget.get("stored")
    if stored is None:
        why = (
            "the nominal case did not run to its end"
            if "cases" in budget
            else "only tuner run works that out"
        )
        text = f"What the disturbances store is missing, since {why}."
    else:
        span = (
            "in its worst orbit" if stored["is_whole_orbit"] else "over a phase that is shorter than an orbit"
        )
        text = f"The disturbances are summed along the nominal case's simulated attitude, {span}."
        if "wheels" in budget:
            text += " Each term is set against the weakest direction, so it can exceed the campaign's peak."
        if "coil_capacity_N_m_s" in stored:
            text += " The coils' figure takes full drive throughout, so a real law removes less."
        elif "wheels" in budget:
            text += " No coils unload the wheels, so the secular part builds up."
        text += _not_counted(stored["not_counted"])
    return text + (_ended_early(budget["ended_early"]) if "wheel_peak_fraction" in budget else "")


def _momentum(budget: MomentumBudget) -> BudgetTable:
    capacities_N_m_s = {}
    head = ["", "mN m s"]
    if "wheels" in budget:
        capacities_N_m_s[_capacity_title(budget["wheels"])] = budget["wheels"]["momentum_N_m_s"]
        head.append("of wheel capacity")
    if "stored" in budget and "coil_capacity_N_m_s" in budget["stored"]:
        title = f"The coils can remove {_window(budget)}, in their weakest direction"
        capacities_N_m_s[title] = budget["stored"]["coil_capacity_N_m_s"]
        head.append("of coil capacity")
    rows = [
        [
            title,
            _amount(demand, 1e3),
            *(
                _percent(demand / capacity) if capacity > _LEAST_CAPACITY_N_M_S else "no capacity"
                for capacity in capacities_N_m_s.values()
            ),
        ]
        for title, demand in _demands_N_m_s(budget).items()
    ]
    rows += [[title, _amount(capacity, 1e3)] for title, capacity in capacities_N_m_s.items()]
    if peak := budget.get("wheel_peak_fraction"):
        finished = _counted(budget["cases"] - budget["ended_early"])
        rows.append([f"Peak of the fullest wheel, median of {finished}", "", _percent(peak["median"])])
        rows.append(["Peak of the fullest wheel, worst case", "", _percent(peak["worst"])])
    rows = [row + [""] * (len(head) - len(row)) for row in rows]
    return BudgetTable("Momentum budget", _momentum_text(budget), head, rows)


def _powers_W(case: PowerCase) -> dict[str, float]:
    found = dict(case["consumers_W"])
    if len(found) > 1:
        found["all consumers"] = case["total_W"]
    if "panels_W" in case:
        found["panels"] = case["panels_W"]
    if "margin_W" in case:
        found["panels less consumers"] = case["margin_W"]
    return found


def _power(budget: PowerBudget) -> BudgetTable:
    median_W = _powers_W(budget["median"])
    worst_W = _powers_W(budget["worst"])
    rows = [
        [f"{capitalised(title)}, W", _amount(median_W[title]), _amount(worst_W[title])] for title in median_W
    ]
    if charge := budget.get("battery_min_fraction"):
        rows.append(
            [
                "Battery's lowest charge, ranked on its own",
                _percent(charge["median"]),
                _percent(charge["worst"]),
            ]
        )
    cases = _counted(budget["cases"])
    text = (
        f"These are means over the phase in two of the campaign's {cases}: case {budget['median']['case']}, the"
        f" median, and case {budget['worst']['case']}, the worst."
    )
    text += _not_counted(budget["not_counted"], ", for lack of data") + _ended_early(budget["ended_early"])
    return BudgetTable("Power budget", text, ["", "median case", "worst case"], rows)


def pointing_title(budget: PointingBudget) -> str:
    """Return a pointing budget's metric, with its requirement's id and scope."""
    return stated_metric(budget, budget["metric"])


def is_negligible(effect: SourceEffect) -> bool:
    """Return True if a source's share is known to be under one per cent, whatever its sign."""
    if effect["change"] is None or effect["scatter"] is None or effect["share"] is None:
        return False
    if not effect["change"]:
        return not effect["scatter"]
    return abs(effect["share"]) * (1 + effect["scatter"] / abs(effect["change"])) < 2 * _LEAST_SHARE


def share_text(effect: SourceEffect) -> str:
    """Return a source's share of the error, or why it has none."""
    if effect["change"] is None:
        return f"unknown: no value in {_counted(effect['failed'])}"
    if is_negligible(effect):
        return "under 1 %"
    if not effect["distinguishable"] or effect["share"] is None:
        return "not distinguishable"
    if effect["share"] < 0:
        return f"{_percent(-effect['share'])} worse without it"
    return _percent(effect["share"])


def _effect_row(title: str, effect: SourceEffect) -> list[str]:
    change = effect["change"]
    scatter = effect["scatter"]
    if change is None:
        return [title, "none", "", share_text(effect)]
    sign = "+" if math.copysign(1, change) > 0 and change else ""
    interval = "" if scatter is None else f" ± {number(scatter, 2)}"
    return [title, _amount(effect["value"]), f"{sign}{number(change, 2)}{interval}", share_text(effect)]


def _pointing(budget: PointingBudget) -> BudgetTable:
    title = f"Pointing error by source: {pointing_title(budget)}"
    unit = budget["unit"]
    head = ["", f"mean, {unit}", f"change, {unit}, with 99 % interval", "share of what is off"]
    if budget["all_on"] is None:
        return BudgetTable(
            title, f"There is no value in the campaign's first {_counted(budget['cases'])}.", head, []
        )
    rows = [["Everything on", _amount(budget["all_on"]), "", ""]]
    rows += [_effect_row(f"Without {effect['source']}", effect) for effect in budget["sources"]]
    rows.append(
        _effect_row("Without all of these, which leaves the controller's own error", budget["all_off"])
    )
    text = (
        f"Each source is turned off in turn on the campaign's first {_counted(budget['cases'])}, with the same gains"
        " and random numbers. Shares need not add up, since sources mask one another, and a change within the scatter"
        " between cases is not distinguishable."
    )
    if budget["left_out"]:
        text += f" Left out, since the orbit never brings the occasion: {_counted(budget['left_out'])}."
    if budget["failed"]:
        text += f" Left out of every mean: {_counted(budget['failed'])} that failed without a value with everything on."
    if budget["not_covered"]:
        text += f" Never turned off: {listed(budget['not_covered'])}."
    return BudgetTable(title, text, head, rows)


def budget_tables(budgets: Budgets) -> list[BudgetTable]:
    """Return the title, the text, the head and the rows of each budget that a phase has."""
    tables = []
    if "torque" in budgets:
        tables.append(_torque(budgets["torque"]))
    if "momentum" in budgets:
        tables.append(_momentum(budgets["momentum"]))
    if "power" in budgets:
        tables.append(_power(budgets["power"]))
    return tables + [_pointing(budget) for budget in budgets.get("pointing", [])]
