"""Flight software written from a JSON export alone. It shares no code with tuner.

Formulas are evaluated as the export prints them; what it says in words is written out here.
"""

import functools
import re

import numpy as np
from scipy.spatial.transform import Rotation, Slerp


def unit(x):
    length = np.linalg.norm(x)
    return x / length if length else x


def across(x, field):
    return x - field * np.dot(x, field) / np.dot(field, field)


def shortened(x, length):
    return unit(x) * min(np.linalg.norm(x), length)


class FlightSoftware:
    def __init__(self, phase, number):
        self.phase, self.number = phase, number
        self.lines = [
            part.strip() for line in phase["equation"] + phase["definitions"] for part in line.split("; ")
        ]
        # The block on keep-out cones has an n of its own.
        self.lines = [line for line in self.lines if not line.startswith("n = unit(cross(a,")]
        self.text = "\n".join(phase["equation"] + phase["definitions"])
        table = {name: constant["value"] for name, constant in phase["constants"].items()}
        table |= phase["gains"] | phase["settings"] | phase["filter"]
        table |= {
            key: phase[key] for key in ("primary_axis", "secondary_axis", "w_target", "J") if key in phase
        }
        self.zero = np.zeros(3, number)
        self.known = {"cross": np.cross, "dot": np.dot, "unit": unit, "norm": np.linalg.norm, "pi": np.pi}
        self.known |= {"period": number(phase["control_period_s"]), "filter": self.filter}
        self.known |= {name: np.array(value, number) for name, value in table.items()}
        self.known |= {"dB": self.zero, "integral": self.zero, "to_body": self.to_body}
        for name in re.findall(r"There is no (\w+) target", self.text):
            self.known |= {name: self.zero, f"{name}_axis": self.zero}
        self.history, self.emergency = np.zeros((3, 3, 3), number), False
        self.has_fix = self.unloading = False
        self.past = {name: np.zeros((2, 3, 3), number) for name in ("low_pass", "notch")}

    def formula(self, name):
        line = next((line for line in self.lines if line.startswith(f"{name} = ")), None)
        return line and re.sub(r", gains applied.*", "", line.split(" = ", 1)[1]).replace("|B|", "norm(B)")

    def work_out(self, *names):
        for name in names:
            if formula := self.formula(name):
                self.known[name] = eval(formula, dict(self.known))

    def to_body(self, q, x):
        formula = re.search(r"to_body\(q, x\) = (.*)", self.text)[1].replace("^", "**")
        return eval(formula, self.known | {"u": q[:3], "q4": q[3], "x": x})

    def filter(self, x):
        """`history` is the input and each section's output, newest first."""
        self.history = np.roll(self.history, 1, axis=1)
        self.history[0, 0] = x
        for at in (1, 2):
            (b0, a1, a2), x, y = self.known[f"section_{at}"], self.history[at - 1], self.history[at]
            y[0] = b0 * (x[0] + 2 * x[1] + x[2]) - a1 * y[1] - a2 * y[2]
        return self.history[2, 0]

    def directions(self, time_s, surroundings):
        known = self.known
        known |= surroundings
        if rows := self.phase["constants"].get("profile"):
            times, attitudes = np.array(rows["value"])[:, 0], np.array(rows["value"])[:, 1:]
            known["q_profile"] = Slerp(times, Rotation.from_quat(attitudes))(np.clip(time_s, *times[[0, -1]]))
            known["to_inertial"] = lambda turn, x: turn.apply(x).astype(self.number)
        self.work_out("primary_inertial", "secondary_inertial", "p", "n")

    def error(self):
        known = self.known
        if not known["primary"].any():
            return self.zero
        seen, wanted = [known["primary"]], [known["primary_axis"]]
        if "unit(cross(primary, secondary))" in self.text:
            seen.append(unit(np.cross(known["primary"], known["secondary"])))
            wanted.append(unit(np.cross(known["primary_axis"], known["secondary_axis"])))
        return Rotation.align_vectors(wanted, seen)[0].as_quat(canonical=True)[:3].astype(self.number)

    def with_wheels(self, momenta):
        known = self.known
        if "k_p" in known:
            known["e"] = self.error()
            known["integral"] = known["integral"] + known["period"] * known["e"]
            known["times"] = lambda x: known["J"].reshape(3, 3) @ x
            t = eval(self.formula("t").replace("J * ", "times"), dict(known))
        else:
            t = eval(self.formula("t"), dict(known))
        field = known["B"] * self.size_of("B in T")
        w = known["w"] * (np.pi / 180 if "in deg/s beside a gain" in self.text else 1)
        shares, split = np.abs(momenta) / known["h_max"], known["split"]
        h, strength = momenta @ known["wheel_axes"], known["m_max"] * np.linalg.norm(field)
        self.emergency = (shares > known["emergency_until" if self.emergency else "emergency_above"]).any()
        if self.emergency:
            coils = t_des = -across(h, field) * strength / np.linalg.norm(h)
            wheels = t_des - t - np.cross(w, h)
        else:
            h_des = (momenta * (shares >= known["desaturate_above"])) @ known["wheel_axes"]
            t_des = eval(self.formula("t_des").split(" * ")[0], dict(known)) * across(h_des, field)
            t_des = unit(t_des) * min(np.linalg.norm(t_des), known["desaturation_cap"] * strength / split)
            coils, wheels = split * t, t_des - (1 - split) * t - np.cross(w, h)
        return np.cross(field, coils) / np.dot(field, field), known["wheel_allocation"] @ wheels

    def biquad(self, name, x):
        """`past` is the inputs and the outputs, newest first."""
        inputs, outputs = self.past[name] = np.roll(self.past[name], 1, axis=1)
        inputs[0] = x
        outputs[0] = self.known[f"{name}_b"] @ inputs - self.known[f"{name}_a"][1:] @ outputs[1:]
        return outputs[0]

    def printed(self, start, **more):
        """The formula that follows these words, as far as any remark on it."""
        formula = next(line for line in self.lines if line.startswith(start)).removeprefix(start)
        formula = re.sub(r",( or zero.*| scaled down.*|$)", "", formula)
        formula = re.sub(r"\|(\w+)\|", r"norm(\1)", formula)
        formula = re.sub(r"sum\(axis_i \* (\w+)\)", r"(\1 @ wheel_axes)", formula)
        formula = formula.replace("J * ", "J.reshape(3, 3) @ ").replace("pinv(axes) *", "wheel_allocation @")
        return eval(formula, self.known | more)

    def cones(self, unit_rad):
        """Each cone's axis, centre, rate and half angle. The Moon's position is not in an export."""
        known, phase = self.known, self.phase
        sigmas, most = map(float, re.search(r"min\((\S+) \* attitude_sigma, (\S+) rad", self.text).groups())
        for at, number in enumerate(phase["cones_away_from"]):
            name = re.search(rf"cones_away_from\[i\] is .*?{number} for (\w+)", self.text)[1]
            found = dict(known, asin=np.arcsin)
            for statement in re.search(f"Away from {name}: (.*)", self.text)[1].split("; "):
                exec(re.sub(r", with .*", "", statement).replace("|r|", "norm(r)").replace("^", "**"), found)
            stated = (phase["cones_angle"][at] + phase["cones_margin"][at]) * unit_rad
            yield (
                np.array(phase["cones_axis"][3 * at : 3 * at + 3]),
                self.to_body(known["q"], found["c_inertial"]),
                self.to_body(known["q"], found["w_c_inertial"] + self.zero),
                stated + found["limb"] + min(sigmas * known["attitude_sigma"] * unit_rad, most),
            )

    def avoid_cones(self, unit_rad, capped):
        """Put a detour's torque in place of t_pd, and return whether there is one."""
        known, phase = self.known, self.phase
        lag = phase["avoid_lag"]
        braking, speed = phase["avoid_braking"] * unit_rad, phase["avoid_speed"] * unit_rad
        w, w_target, wanted = (known[name] * unit_rad for name in ("w", "w_target", "w_wanted"))
        wanted = shortened(wanted, known["max_rate"] * unit_rad) if capped else wanted
        sideslip = float(re.search(r"\(v \+ (\S+) \|w - w_c\|\)", self.text)[1])
        behind_sine = float(re.search(r"c\)\) / (\S+), 0, 1\)", self.text)[1])
        barriers, blocked = [], False
        for a, c, w_c, half_angle in self.cones(unit_rad) if self.has_fix else ():
            n = unit(np.cross(a, c))
            v = max((w - w_c) @ n, 0)
            room = np.arccos(a @ c) - half_angle - (v + sideslip * np.linalg.norm(w - w_c)) * lag
            room -= v**2 / (2 * braking)
            most = max(min(room / (2 * lag), np.sqrt(braking * max(room, 0))), -speed) + w_c @ n
            barriers.append((a, c, n, most))
            blocked |= room < 0 or wanted @ n > most
        if not blocked:
            return False
        e = self.error()
        u = shortened(w_target - np.linalg.norm(wanted - w_target) * unit(e), speed)
        for a, c, n, most in barriers:
            turned = self.to_body(np.append(e, np.sqrt(1 - e @ e)), a)
            behind, s = np.clip(-turned @ unit(a - (a @ c) * c) / behind_sine, 0, 1), np.cross(a, n)
            u = u + max(u @ n - most, 0) * (behind * (-1 if e @ s > 0 else 1) * s - n)
        u = w + shortened(shortened(u, speed) - w, braking * lag)
        for _a, _c, n, most in 2 * barriers:
            u = u - max(u @ n - most, 0) * n
        inertia = known["J"].reshape(3, 3)
        gyroscopic = np.cross(w, inertia @ w + self.printed("h = "))
        known["t_pd"] = inertia @ (u - w) / lag + (1 - known["feedforward"]) * gyroscopic
        known["integral"] = self.zero
        return True

    def feedback_torque(self):
        known = self.known
        unit_rad = np.pi / 180 if self.phase["units"]["k_p"].endswith("/deg") else 1
        known["angle"] = 2 * self.error() / unit_rad
        with np.errstate(divide="ignore", invalid="ignore"):  # Without a cap, k_d can be zero.
            known["w_wanted"] = self.printed("w_wanted = ")
        capped = self.printed("capped = ")
        known["t_pd"] = self.printed("if capped: t_pd = " if capped else "if not capped: t_pd = ")
        if not capped:
            known["integral"] = known["integral"] + self.printed("integral += ")
        if (limit := known["integral_limit"]) > 0:
            known["integral"] = np.clip(known["integral"], -limit, limit)
        if "cones_angle" in self.phase:
            capped |= self.avoid_cones(unit_rad, capped)
        filters = {name: functools.partial(self.biquad, name) for name in self.past}
        known["t_feedback"] = self.printed("t_feedback = ", **filters)
        a_target = self.zero if capped or "w_target_previous" not in known else self.printed("a_target = ")
        known["w_target_previous"], known["h"] = known["w_target"], self.printed("h = ")
        return self.printed("t = ", w=known["w"] * unit_rad, a_target=a_target * unit_rad)

    def with_feedback(self, momenta):
        known = self.known
        known["h_i"] = momenta
        t = self.feedback_torque()
        if "k_unload" not in known:
            return None, self.printed("wheel torques = ", t=t)
        field, excess = known["B"] * self.size_of("B in T"), self.printed("excess_i = ")
        above, until = known["unload_above"], known["unload_until"]
        threshold = min(until, above) if self.unloading else above
        self.unloading = (np.abs(excess) > threshold * known["h_max"]).any()
        m = self.printed("m = ", B=field, excess_i=excess) if self.unloading else self.zero
        m = unit(m) * min(np.linalg.norm(m), known["m_max"])
        return m, self.printed("wheel torques = ", t=t, m=m, B=field)

    def size_of(self, quantity):
        """The on-board unit, in the unit that the equation takes."""
        return float((re.search(rf"{re.escape(quantity)} \((\S+) per", self.text) or [0, 1])[1])

    def step(self, time_s, sensed, now, later, momenta):
        """The commands, by the names of their columns."""
        known, commands = self.known, {}
        known |= sensed
        if later:
            self.directions(time_s + self.phase["control_period_s"], later)
            known |= {"p_next": known.get("p"), "n_next": known.get("n")}
        self.directions(time_s, now)
        self.work_out("primary", "secondary", "roll", "w_target")
        self.has_fix |= bool(known.get("attitude_valid", True))
        if not self.has_fix and "Until attitude_valid has first been 1" in self.text:
            known |= dict.fromkeys(("primary", "secondary", "w_target"), self.zero)
        to_column = 1.0
        if "wheel_axes" in known:
            law = self.with_feedback if self.phase["law"] == "wheel-feedback" else self.with_wheels
            m, torque = law(momenta)
            limit = known["wheel_max_torque"]
            commands = {"wheel_torque": torque, "saturated_wheel_torque": np.clip(torque, -limit, limit)}
            to_column = 1 / self.size_of("m in A m^2")
            assert torque.dtype == self.number
            if m is None:
                return commands
        else:
            self.work_out(*["dB"] * ("B_previous" in known), "c1", "c2", "t", "m")
            m, known["B_previous"] = known["m"], known["B"]
        drives = known["coil_allocation"] @ m
        if "every drive_i is divided by max(1, the largest |drive_i|)" in self.text:
            drives = drives / max(1, np.abs(drives).max())
        else:
            assert "each drive_i is clipped to [-1, 1]" in self.text
            drives = np.clip(drives, -1, 1)
        assert m.dtype == self.number
        return commands | {
            "dipole": m * to_column,
            "saturated_dipole": drives @ known["coil_dipoles"] * to_column,
        }
