"""The Python source of a function: its syntax tree, its comments, and what its names stand for."""

import ast
import builtins
import functools
import inspect
import io
import linecache
import tokenize
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tuner.errors import InputError


class Untranslatable(Exception):
    """The code uses something that has no C. The message says what, and then the cure."""

    line = 0  # of the innermost statement, once that is known


class NeedsConstant(Untranslatable):
    """An index must be known. A loop that meets this is written out, one pass after another."""


class Refusal(InputError):
    """A line that cannot be translated."""

    reason = ""
    is_own = False  # The line is this package's, so a plug-in's call of it is the place to mend.


@dataclass(frozen=True, eq=False)
class Source:
    """One function. `module` is the last part of its module's name."""

    node: ast.FunctionDef
    file: str
    module: str
    names: Mapping[str, Any]
    comments: Mapping[int, str]  # by line
    closed: Mapping[str, Any] = field(default_factory=dict)  # what it took from an enclosing function
    defaults: tuple[Any, ...] = ()
    is_own: bool = True  # It is part of this package, and not of a plug-in.

    @property
    def parameters(self) -> list[ast.arg]:
        """Its parameters, in their order."""
        given = self.node.args
        if given.vararg or given.kwarg or given.kwonlyargs:
            raise Untranslatable(f"{self.node.name} has a * among its parameters; give it plain ones")
        return [*given.posonlyargs, *given.args]

    @functools.cached_property
    def assigned(self) -> set[str]:
        """The names that it sets. Python never looks for these outside the function."""
        return assigned_in(self.node)

    def look_up(self, name: str) -> Any:
        """Return what a name that is not local stands for."""
        if name in self.assigned:
            raise Untranslatable(
                f"{name} is read before it is set; give it a value at the top of the function"
            )
        for names in (self.closed, self.names, vars(builtins)):
            if name in names:
                return names[name]
        raise Untranslatable(f"{name} has no value here; define or import it")

    def refusal(self, line: int, reason: str) -> Refusal:
        """Return the error for a line that cannot be translated."""
        error = Refusal(
            f"{self.file}, line {line}: this cannot become C, since {reason} (docs/flight-code.md lists what a law may use)"
        )
        error.reason = reason
        error.is_own = self.is_own
        return error


def assigned_in(node: ast.AST) -> set[str]:
    """Return the names that some code sets."""
    return {
        each.id for each in ast.walk(node) if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store)
    }


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> tuple[ast.Module, dict[int, str]]:
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {
        token.start[0]: token.string.lstrip("# ") for token in tokens if token.type == tokenize.COMMENT
    }
    return ast.parse(text), {
        line: text for line, text in comments.items() if not text.startswith(("type:", "noqa"))
    }


def python_function(thing: Any) -> Any:
    """Return the plain function within a helper or a stage, or None if this is no function."""
    inner = getattr(thing, "py_func", None) or getattr(thing, "function", thing)
    return inner if inspect.isfunction(inner) else None


@functools.lru_cache(maxsize=1024)
def source_of(function: Any) -> Source:
    """Return the source of a plain function."""
    code = function.__code__
    tree, comments = _parsed("".join(linecache.getlines(code.co_filename, function.__globals__)))
    for node in ast.walk(tree):
        if not isinstance(node, ast.FunctionDef) or node.name != code.co_name:
            continue
        if min([node.lineno, *(each.lineno for each in node.decorator_list)]) == code.co_firstlineno:
            cells = (cell.cell_contents for cell in function.__closure__ or ())
            return Source(
                node,
                code.co_filename,
                Path(code.co_filename).stem,
                function.__globals__,
                comments,
                dict(zip(code.co_freevars, cells, strict=True)),
                function.__defaults__ or (),
                function.__module__.startswith("tuner.")
                and not function.__module__.startswith("tuner.plugin"),
            )
    raise InputError(
        f"{code.co_filename}, line {code.co_firstlineno}: flight code needs this function's source; write it with def"
    )


def source_from(text: str, names: Mapping[str, Any]) -> Source:
    """Return the source of a function that was put together as text, and that only C will run."""
    tree, comments = _parsed(text)
    (node,) = tree.body
    assert isinstance(node, ast.FunctionDef)
    return Source(node, f"<{node.name}>", "", names, comments)


def member_docs(record: type) -> dict[str, str]:
    """Return the comment at the end of each annotated line of a class."""
    if not record.__module__.startswith("tuner."):  # `inspect` cannot always find a plug-in's class.
        return {}
    lines, _ = inspect.getsourcelines(record)
    tree, comments = _parsed("".join(lines))
    annotated = (node for node in ast.walk(tree) if isinstance(node, ast.AnnAssign))
    return {ast.unparse(node.target): comments.get(node.end_lineno or 0, "") for node in annotated}
