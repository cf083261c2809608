"""Makes a study's command from its options in `api/options.py`."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, Field
from typing import Annotated, Any, get_args

from tuner.api.options import CommonOptions, Fit, Flag, MonteCarlo, Run, Sweep, ordered_fields
from tuner.cli import options as o
from tuner.cli.studies import HANDLERS, run_plainly
from tuner.errors import InputError


def _case_count(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def _grid(vary: list[str]) -> dict[str, list[Any]]:
    from tuner.mission.schema.keys import parse_setting, split_values

    grid = {dotted: split_values(text) for dotted, text in (parse_setting(given, "--vary") for given in vary)}
    if len(grid) < len(vary):
        raise InputError("--vary: a key is given twice; put all its values in one list")
    return grid


def _columns(columns: list[str]) -> dict[str, str]:
    if unsplit := [text for text in columns if "=" not in text]:
        raise InputError(
            f'--columns {unsplit[0]}: write NAME=COLUMNS, like --columns "rate=GX,GY,-GZ in deg/s"'
        )
    return {name.strip(): own for name, _, own in (text.partition("=") for text in columns)}


# These options are text on the command line, and something else in Python.
_PARSERS: dict[type[CommonOptions], dict[str, Callable[[Any], Any]]] = {
    MonteCarlo: {"cases": _case_count},
    Run: {"cases": _case_count},
    Sweep: {"vary": _grid, "cases": _case_count},
    Fit: {"columns": _columns},
}


def _keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


def _parameter(field: Field[Any]) -> inspect.Parameter | None:
    """Return Typer's parameter for an option, or None if only Python has it."""
    kind, flag = get_args(field.type)
    if not isinstance(flag, Flag):
        return None
    default: Any = field.default
    if default is MISSING:
        default = inspect.Parameter.empty
    elif default == ():
        default = None
    return _keyword(field.name, Annotated[flag.typed_as or kind, o.as_typer(flag)], default)


def study_command(study: type[CommonOptions]) -> Callable[..., None]:
    """Return the function from which Typer makes a study's command."""
    handler = HANDLERS.get(study, run_plainly)
    parsers = _PARSERS.get(study, {})
    extras = list(inspect.signature(handler).parameters.values())[2:]

    def command(settings: list[str] | None, plugin: Any, as_json: bool, **typed: Any) -> None:
        own = {extra.name: typed.pop(extra.name) for extra in extras}
        values = {name: value for name, value in typed.items() if value is not None}
        values |= {name: parse(values[name]) for name, parse in parsers.items() if name in values}
        values["mission"] = o.load_mission(values["mission"], settings, plugin)
        handler(study(**values), as_json, **own)

    parameters = list(filter(None, map(_parameter, ordered_fields(study))))
    at_seed = [parameter.name for parameter in parameters].index("seed")
    parameters[at_seed:at_seed] = [
        _keyword("settings", o.Settings, None),
        _keyword("plugin", o.Plugins, None),
        *(_keyword(extra.name, extra.annotation, extra.default) for extra in extras),
    ]
    parameters.append(_keyword("as_json", o.Json, False))
    command.__name__ = study.command
    command.__doc__ = study.__doc__
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return command
