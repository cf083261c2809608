"""The whole mission file."""

from typing import Annotated

from pydantic import StrictStr

from tuner.mission.reading.fields import Count, Section, key
from tuner.mission.schema.plan import Dispersions, Export, Initial, Phase, Simulation, Tuning
from tuner.mission.schema.spacecraft import Knowledge, Magnetometer, Magnetorquers, Spacecraft, Wheels
from tuner.mission.schema.surroundings import AirBearing, Environment, Orbit
from tuner.version import FORMAT


class Document(Section):
    format: Annotated[int, Count(1, FORMAT)] = key("The version of this file's format.")
    name: StrictStr = key("Names the results folder. By default the file's name.", "")
    spacecraft: Spacecraft = key("The rigid body.")
    magnetorquers: Magnetorquers | None = key("Up to 12 coils. A list gives one value for each axis.", None)
    wheels: Wheels | None = key("Up to 8 reaction wheels.", None)
    magnetometer: Magnetometer = key(
        "reading = response x (turned field) + bias + noise.", Magnetometer.model_construct()
    )
    knowledge: Knowledge = key("The errors of attitude determination.", Knowledge.model_construct())
    orbit: Orbit | None = key("Elements, a state vector, a TLE or an OMM.", None)
    air_bearing: AirBearing | None = key("A test bench, in place of the orbit.", None)
    environment: Environment = key("Models and effects.", Environment.model_construct())
    initial: Initial = key("The state at the start.", Initial.model_construct())
    simulation: Simulation = key("Integration and recording.", Simulation.model_construct())
    dispersions: Dispersions = key("How physical keys vary from case to case.", None)
    tuning: Tuning = key("The search.", Tuning.model_construct())
    export: Export = key("What flight software expects.", Export.model_construct())
    phases: dict[str, Phase] = key("Each mission phase, as `[phases.NAME]`.")
