"""The parameters that the public functions share, described once."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SHARED = {
    "mission": "From `tuner.load`.",
    "client": "A Dask client. Without it or `scheduler`, local cores are used.",
    "phases": "A phase's name, or several. By default all.",
    "gains": "A results folder, a gains.json, a `Results`, or `{phase: {gain: value}}`.",
    "point": "A point of the trade-off in `gains`.",
    "sampling": '"random", "latin-hypercube" or "sobol".',
    "seed": "The same seed gives the same numbers, on any number of workers.",
    "out": "The results folder; by default one under `results/`. Unfinished work in it is resumed.",
    "workers": "How many local cores to use. By default all.",
    "scheduler": "A Dask scheduler's address, or its scheduler file.",
}


def documented(**own: str) -> Callable[[_Function], _Function]:
    """Adds every parameter to a function's docstring. One without a description fails at import."""

    def add(function: _Function) -> _Function:
        described = (
            f"{name}\n    {(_SHARED | own)[name]}" for name in inspect.signature(function).parameters
        )
        function.__doc__ = "\n".join([f"{function.__doc__}\n\nParameters\n----------", *described])
        return function

    return add
