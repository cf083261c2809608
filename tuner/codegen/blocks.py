"""The statements of a C function, and their layout as text.

A variable is declared where it is first set, if all its uses lie in that block. One that is never read is left out.
"""

import functools
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from tuner.codegen.values import Variable

WIDTH = 110
_INDENT = "    "
_BREAKS = re.compile(r"(?<=,) |(?<= =) | (?=[?:+*/-] |&& |\|\| )")
_IDENTIFIER = re.compile(r"(?<![\w.])(?<!->)[A-Za-z_]\w*")


@dataclass
class Line:
    """One statement, or one comment. If it sets a local variable, `text` is the value."""

    text: str
    sets: Variable | None = None
    operator: str = "="
    has_effect: bool = False
    is_comment: bool = False


@dataclass
class Block:
    """Statements in braces, under a head such as `if (a > b)`."""

    head: str = ""
    items: list["Line | Block"] = field(default_factory=list)
    has_effect: bool = False  # Its head calls a function that changes memory.

    def walk(self) -> Iterator["Line | Block"]:
        """Yield itself and all that it holds, in order."""
        yield self
        for item in self.items:
            yield from item.walk() if isinstance(item, Block) else [item]


@functools.lru_cache(maxsize=4096)
def identifiers(text: str) -> frozenset[str]:
    """Return the names in some C, other than those of members."""
    return frozenset(_IDENTIFIER.findall(re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)))


def names_read(item: Line | Block) -> frozenset[str]:
    """Return the names that a statement or a block reads."""
    if isinstance(item, Block):
        return identifiers(item.head).union(*map(names_read, item.items))
    return frozenset() if item.is_comment else identifiers(item.text)


def _mentions(item: Line | Block, variable: Variable) -> bool:
    lines = item.walk() if isinstance(item, Block) else [item]
    return variable.name in names_read(item) or any(getattr(line, "sets", None) is variable for line in lines)


def _is_empty(item: Line | Block) -> bool:
    if isinstance(item, Line):
        return item.is_comment
    return not item.has_effect and all(map(_is_empty, item.items))


def drop_unread(body: Block) -> None:
    """Take out the assignments to variables that nothing reads, and the loops that this leaves empty."""
    while True:
        read = names_read(body)
        count = sum(1 for _ in body.walk())
        for block in (each for each in body.walk() if isinstance(each, Block)):
            kept: list[Line | Block] = []
            for item in block.items:
                if isinstance(item, Block):
                    if not (item.head.startswith("for") and _is_empty(item)):
                        kept.append(item)
                elif item.sets is None or item.sets.name in read:
                    kept.append(item)
                elif item.has_effect:
                    kept.append(
                        Line(f"(void)({item.text})" if item.text[-1] != ")" else f"(void){item.text}")
                    )
            block.items = kept
        if sum(1 for _ in body.walk()) == count:
            return


def comment(text: str, indent: str = "") -> list[str]:
    """Return text as the lines of a C comment."""
    safe = re.sub(r"[^\s -~]", "?", text.replace("`", "").replace("\\", "/"))
    # These pairs would end the comment, begin another, or begin a trigraph.
    safe = re.sub(r"\*(?=/)|/(?=[*/])|\?(?=\?)", r"\g<0> ", safe)
    paragraphs = [
        textwrap.wrap(" ".join(part.split()), WIDTH - len(indent) - 6) for part in safe.split("\n\n")
    ]
    lines = [line for paragraph in paragraphs for line in ("", *paragraph)][1:]
    text = f"\n{indent} * ".join(lines).replace(" * \n", " *\n")
    return f"{indent}/* {text} */".split("\n")


def wrapped(text: str, indent: str) -> list[str]:
    """Return a statement as lines that fit the width. It breaks as far outside its brackets as it can."""
    depths = [0]
    for character in text:
        depths.append(depths[-1] + (character in "([{") - (character in ")]}"))
    lines = []
    start = 0
    margin = indent
    while len(margin) + len(text) - start > WIDTH:
        fitting = [
            found.start()
            for found in _BREAKS.finditer(text, start + 1)
            if len(margin) + found.start() - start <= WIDTH and text[found.start() - 1] != "="
        ] or [found.start() for found in _BREAKS.finditer(text, start + 1)][:1]
        if not fitting:
            break
        at = min(fitting, key=lambda place: (depths[place], text[place + 1] in "*/", -place))
        lines.append(margin + text[start:at])
        start = at + 1
        margin = indent + _INDENT * min(max(depths[at], 1), 4)
    return [*lines, margin + text[start:]]


class BodyWriter:
    """Writes a function's body. `declare` gives a variable's declaration, and `zero` the statement that clears it."""

    def __init__(
        self,
        body: Block,
        parameters: list[Variable],
        declare: Callable[[Variable], str],
        zero: Callable[[Variable], str],
    ) -> None:
        self._declare = declare
        self._zero = zero
        self._at_first_use: set[int] = set()
        self._before: dict[int, list[Variable]] = {}
        variables = dict.fromkeys(line.sets for line in body.walk() if isinstance(line, Line) and line.sets)
        for variable in variables:
            if variable not in parameters:
                self._place(variable, body)
        self.lines = list(self._block(body, _INDENT))

    def _place(self, variable: Variable, block: Block, loop: Block | None = None) -> None:
        """Find the innermost block that holds every use of a variable, and declare it there.

        One that a pass may leave unset keeps its value for the next, so it stands before the outermost `loop`.
        """
        using = [at for at, item in enumerate(block.items) if _mentions(item, variable)]
        first = block.items[using[0]]
        if isinstance(first, Line):
            self._at_first_use.add(id(first))
        elif len(using) == 1 and variable.name not in identifiers(first.head):
            self._place(variable, first, loop or (first if first.head.startswith(("for", "while")) else None))
        else:
            at = using[0]
            while getattr(block.items[at], "head", "").startswith("else"):
                at -= 1
            self._before.setdefault(id(loop or block.items[at]), []).append(variable)

    def _line(self, line: Line, indent: str) -> list[str]:
        if line.is_comment:
            return comment(line.text, indent)
        if line.sets is None:
            return wrapped(f"{line.text};", indent)
        target = self._declare(line.sets) if id(line) in self._at_first_use else line.sets.name
        if not line.text:
            return [f"{indent}{target};"]
        return wrapped(f"{target} {line.operator} {line.text};", indent)

    def _block(self, block: Block, indent: str) -> Iterator[str]:
        for at, item in enumerate(block.items):
            for variable in self._before.get(id(item), ()):
                yield f"{indent}{self._declare(variable)} = {self._zero(variable)};"
            if isinstance(item, Line):
                yield from self._line(item, indent)
                continue
            yield from wrapped(f"{'} ' if item.head.startswith('else') else ''}{item.head} {{", indent)
            yield from self._block(item, indent + _INDENT)
            following = block.items[at + 1] if at + 1 < len(block.items) else None
            if not (isinstance(following, Block) and following.head.startswith("else")):
                yield f"{indent}}}"
