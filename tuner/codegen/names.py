"""Turns Python's names into ones that mean nothing else in C or C++."""

import functools
import re
from collections.abc import Iterable

# What a plug-in declares begins with this, so that it meets no name of the program or of a header.
PLUGIN_PREFIX = "user_"
_RESERVED = """
    alignas alignof and_eq asm auto bitand bitor bool case catch char char8_t char16_t char32_t co_await co_return
    co_yield compl concept const const_cast consteval constexpr constinit decltype default delete do double dynamic_cast
    enum errno explicit export extern false float friend goto i386 inline int linux long math_errhandling mutable
    namespace new noexcept not_eq nullptr operator or_eq private protected public register reinterpret_cast requires
    restrict short signed sizeof static static_assert static_cast stderr stdin stdout struct switch template this
    thread_local throw true typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void volatile
    wchar_t xor xor_eq memset isfinite NAN INFINITY NULL
"""
_KEYWORDS = frozenset(_RESERVED.split())
# The C library has these under the names of Python's `math`, and takes this many arguments.
_OF_ONE = (
    "sin cos tan asin acos atan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt fabs floor ceil trunc"
)
SAME_IN_C = dict.fromkeys(_OF_ONE.split(), 1) | dict.fromkeys(
    ("atan2", "hypot", "copysign", "pow", "fmod"), 2
)
LIBRARY_FUNCTIONS = frozenset(name + end for name in (*SAME_IN_C, "exp2", "logb") for end in ("", "f"))
_LIKE_A_MACRO_OR_TYPE = re.compile(r"[^a-z]*|M_[A-Z\d].*|.*_t|[LP]_tmp.*")
_LIKE_A_FUNCTION = re.compile(r"(vec_|make_|to_single|to_double).*|square|vector|minimum|maximum")


@functools.lru_cache(maxsize=4096)
def unreserved(name: str) -> str:
    """Return a Python name as one that C and C++ allow."""
    plain = re.sub(r"[^A-Za-z0-9_]", lambda found: f"u{ord(found[0]):x}", name).lstrip("_") or "repeat"
    plain = f"item_{plain}" if plain[0].isdigit() else plain
    return f"{plain}_value" if plain in _KEYWORDS else plain


def _member_name(name: str) -> str:
    plain = unreserved(name)
    return f"{plain}_value" if _LIKE_A_MACRO_OR_TYPE.fullmatch(plain) else plain


@functools.lru_cache(maxsize=1024)
def member_names(names: tuple[str, ...]) -> dict[str, str]:
    """Return the C names of one struct's members, which all differ. A name that C allows stays as it is."""
    found = {name: name for name in names if _member_name(name) == name}
    for name in names:
        if name not in found:
            found[name] = next(each for each in numbered(_member_name(name)) if each not in found.values())
    return found


def variable_name(name: str) -> str:
    """Return a local variable's name as one that hides none of the functions which operators become."""
    plain = _member_name(name)
    if plain.startswith(PLUGIN_PREFIX):
        return f"local_{plain}"
    return f"{plain}_value" if plain in LIBRARY_FUNCTIONS or _LIKE_A_FUNCTION.fullmatch(plain) else plain


def numbered(stem: str) -> Iterable[str]:
    """Return a name, and then the same with rising numbers."""
    return (stem if count == 1 else f"{stem}_{count}" for count in range(1, 100_000))
