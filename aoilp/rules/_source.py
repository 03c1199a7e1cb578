"""A rule as nested conditions: in plain text, or in a C99 header or Python module of its own.

The names in a user's model are not escaped. Instead, only characters with no special meaning in C
or Python are kept.
"""

import keyword
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from textwrap import wrap
from typing import Any, TypeAlias

import numpy as np

from aoilp.mdp import display_name, label
from aoilp.rules._tree import Condition, Fallback, Leaf, Tree, leaves_of

_TITLE = "A decision rule, written by aoilp."
_UNIFORM = "a fresh random number, at least 0 and below 1"
_COMMENT_WIDTH, _LONGEST_SUMMARY = 76, 400
INDENT = "    "
# The features that are 0 or 1. If one indicates that a field has a certain value, it maps to that
# field and value.
FlagNames: TypeAlias = Mapping[str, tuple[str, str] | None]
# C99 promises to tell identifiers apart by their first 63 characters, prefixes included.
_LONGEST_IDENTIFIER = 24
_LONGEST_COMMENT = 60
# The keywords of C and C++, and the lower-case macros of their headers and compilers.
_C_WORDS = """
    alignas alignof and_eq asm auto bitand bitor bool case catch char char16_t char32_t char8_t
    co_await co_return co_yield compl complex concept const const_cast consteval constexpr constinit
    decltype default delete do double dynamic_cast enum errno explicit export extern false float
    friend goto i386 imaginary inline int linux long math_errhandling mips mutable namespace new
    noexcept noreturn not_eq nullptr operator or_eq private protected public register
    reinterpret_cast requires restrict short signed sizeof sparc static static_assert static_cast
    stderr stdin stdout struct sun switch template this thread_local throw true typedef typeid
    typename typeof typeof_unqual union unix unsigned using virtual void volatile wchar_t xor xor_eq
"""
# The generated function's own variables.
_OWN_WORDS = "action uniform"
RESERVED = frozenset([*keyword.kwlist, *_C_WORDS.split(), *_OWN_WORDS.split()])


@dataclass(frozen=True)
class Language:
    """Writes conditions and statements as plain text. Subclasses override the syntax for code.

    Attributes:
        features: How each feature is written.
        actions: How each action is written, by its number.
    """

    features: Mapping[str, str]
    actions: Mapping[int, str]
    flags: FlagNames

    AND, OR, NOT = " and ", " or ", "not "
    IF, ELSE_IF, ELSE, END = "if {}:", "elif {}:", "else:", ""

    def leaf(self, leaf: Leaf) -> Iterator[str]:
        if not leaf.is_randomized:
            yield self.actions[leaf.distribution[0][0]]
            return
        *first, last = reversed(leaf.distribution)
        drawn = ", ".join(f"{self.actions[a]} with probability {p:.6g}" for a, p in first)
        yield f"{drawn}, else {self.actions[last[0]]}"

    def tree(self, tree: Tree) -> Iterator[str]:
        """Nest the smaller side of each split, so that n leaves indent at most log2(n) times."""
        if isinstance(tree, Leaf):
            yield from self.leaf(tree)
            return
        branches = []
        while not isinstance(tree, Leaf):
            holds = len(leaves_of(tree.above)) < len(leaves_of(tree.below))
            nested, rest = (tree.above, tree.below) if holds else (tree.below, tree.above)
            branches.append((self.condition(tree.condition, holds), list(self.tree(nested))))
            tree = rest
        yield from self.choice(branches, list(self.leaf(tree)))

    def choice(
        self, branches: Sequence[tuple[str, Sequence[str]]], otherwise: Sequence[str] = ()
    ) -> Iterator[str]:
        for number, (condition, body) in enumerate(branches):
            yield (self.ELSE_IF if number else self.IF).format(condition)
            yield from indented(body)
        if otherwise:
            yield self.ELSE
            yield from indented(otherwise)
        if self.END:
            yield self.END

    def condition(self, condition: Condition, holds: bool) -> str:
        quantity, threshold = condition.quantity, condition.threshold
        relation = ">=" if holds else "<"
        if quantity.other is None and quantity.feature in self.flags:
            return self.flag(quantity.feature, holds)
        if quantity.other is None:
            return f"{self.features[quantity.feature]} {relation} {threshold!r}"
        left = self._multiple(quantity.weight, quantity.feature)
        right = self._multiple(abs(quantity.other_weight), quantity.other)
        if quantity.other_weight < 0:
            return f"{left} + {right} {relation} {threshold!r}"
        if threshold == 1:  # both sides are integers
            return f"{left} {'>' if holds else '<='} {right}"
        offset = f" {'+' if threshold > 0 else '-'} {abs(threshold)!r}" if threshold else ""
        return f"{left} {relation} {right}{offset}"

    def flag(self, feature: str, holds: bool) -> str:
        if category := self.flags[feature]:
            return printable(f"{category[0]} {'==' if holds else '!='} {category[1]}")
        return self.features[feature] if holds else self.NOT + self.features[feature]

    def cases(self, fallback: Fallback) -> str:
        """Return the condition under which a fallback applies."""
        texts = []
        for case in fallback.cases:
            text = self.AND.join(self.condition(condition, holds) for condition, holds in case)
            texts.append(f"({text})" if len(case) > 1 and len(fallback.cases) > 1 else text)
        return self.OR.join(texts)

    def _multiple(self, weight: int, feature: str) -> str:
        return self.features[feature] if weight == 1 else f"{weight} * {self.features[feature]}"


def indented(lines: Sequence[str]) -> list[str]:
    return [INDENT + line for line in lines]


@dataclass(frozen=True)
class Program:
    """Everything that is needed to write a rule as code.

    Attributes:
        is_integer: For each feature that the rule reads, in order, whether it is an integer.
        actions: The actions that the rule can take, by number.
    """

    tree: Tree
    fallbacks: Sequence[Fallback]
    is_integer: Mapping[str, bool]
    actions: Mapping[int, Any]
    summary: str
    flags: FlagNames

    @property
    def is_randomized(self) -> bool:
        return any(leaf.is_randomized for leaf in leaves_of(self.tree).values())


def c_header(program: Program, name: str) -> str:
    """Return a header with the function ``NAME_action`` and an enumeration of its results."""
    function = f"{identifier(ascii_part(name), 'rule').lower()}_action"
    guard = f"AOILP_{function.upper()}_H"
    words = distinct(_action_word(action).upper() for action in program.actions.values())
    constants = {n: f"{function.upper()}_{w}" for n, w in zip(program.actions, words, strict=True)}
    # Names in capitals may be macros of the file that includes this one.
    names = _parameters(program, lower=True)
    parameters = [f"{'long' if program.is_integer[f] else 'double'} {n}" for f, n in names.items()]
    parameters += ["double uniform"] if program.is_randomized else []
    body = _C(names, constants, dict.fromkeys(program.flags)).body(program)
    members = [
        f"{constants[number]} = {number}, /* {comment_text(display_name(action))} */"
        for number, action in program.actions.items()
    ]
    lines = [
        f"/* {_TITLE}",
        *(f" * {line}".rstrip() for line in _notes(program, names)),
        " */",
        f"#ifndef {guard}",
        f"#define {guard}",
        "",
        "enum {",
        *indented(members),
        "};",
        "",
        f"static inline int {function}({', '.join(parameters) or 'void'})",
        "{",
        *indented(["int action;", *body]),
        "}",
        "",
        "#endif",
    ]
    return "\n".join(lines) + "\n"


def python_module(program: Program) -> str:
    """Return a module with the function ``rule``."""
    names = _parameters(program, lower=False)
    actions = {n: _literal(action) or ascii(label(action)) for n, action in program.actions.items()}
    meanings = [
        f"{INDENT}{actions[number]} is the action {comment_text(display_name(action))}"
        for number, action in program.actions.items()
        if display_name(action) != label(action)
    ]
    parameters = [*names.values(), *(["uniform"] if program.is_randomized else [])]
    lines = [
        # A comment in the first two lines could declare an encoding.
        f'"""{_TITLE}"""',
        *(f"# {line}" if line else "" for line in (*_notes(program, names), *meanings)),
        "",
        "",
        f"def rule({', '.join(parameters)}):",
        *indented(list(_Python(names, actions, dict.fromkeys(program.flags)).body(program))),
    ]
    return "\n".join(lines) + "\n"


class _Python(Language):
    STOP = ""

    def body(self, program: Program) -> Iterator[str]:
        yield from self.tree(program.tree)
        for fallback in program.fallbacks:
            cases = self.cases(fallback)
            cases = f"({cases})" if len(fallback.cases) > 1 else cases
            condition = f"action == {self.actions[fallback.action]}{self.AND}{cases}"
            yield from self.choice([(condition, self._take(fallback.replacement))])
        yield f"return action{self.STOP}"

    def leaf(self, leaf: Leaf) -> Iterator[str]:
        actions, probabilities = zip(*leaf.distribution, strict=True)
        ends = zip(actions[:-1], accumulate(probabilities), strict=False)
        branches = [(f"uniform < {float(end)!r}", self._take(action)) for action, end in ends]
        last = self._take(actions[-1])
        yield from self.choice(branches, last) if branches else last

    def _take(self, action: int) -> list[str]:
        return [f"action = {self.actions[action]}{self.STOP}"]


class _C(_Python):
    AND, OR, NOT = " && ", " || ", "!"
    IF, ELSE_IF, ELSE, END = "if ({}) {{", "}} else if ({}) {{", "} else {", "}"
    STOP = ";"


def _parameters(program: Program, lower: bool) -> dict[str, str]:
    words = (identifier(name.lower() if lower else name, "feature") for name in program.is_integer)
    return dict(zip(program.is_integer, distinct(words, RESERVED), strict=True))


def _action_word(action: Any) -> str:
    text = display_name(action)
    return word(f"minus {text}" if text.startswith("-") else text) or "unnamed"


def _notes(program: Program, names: Mapping[str, str]) -> Iterator[str]:
    yield ""
    yield from wrap(comment_text(program.summary, _LONGEST_SUMMARY), _COMMENT_WIDTH)
    for feature, name in names.items():
        if name != feature:
            yield f"{INDENT}{name} is the feature {comment_text(feature)}"
    if program.is_randomized:
        yield f"{INDENT}uniform is {_UNIFORM}"


def _literal(value: Any) -> str | None:
    """Return a Python literal that equals the value, or None if it has none.

    A subclass's own repr is never called, since it could return any code.
    """
    if value is None or type(value) is bool:
        return repr(value)
    if isinstance(value, str):
        return ascii(str.__str__(value))
    if isinstance(value, int):
        return int.__repr__(value)
    if isinstance(value, float):
        return float.__repr__(value) if math.isfinite(value) else None
    if isinstance(value, tuple):
        parts = [text for part in value if (text := _literal(part))]
        is_plain = len(parts) == len(value)
        return f"({', '.join(parts)}{',' if len(parts) == 1 else ''})" if is_plain else None
    return _literal(value.item()) if isinstance(value, np.integer | np.float32 | np.bool_) else None


def word(name: str) -> str:
    """Return the letters and digits of a name in ASCII, joined by single underscores."""
    letters = "".join(map(_spelt, unicodedata.normalize("NFKD", name)))
    return "_".join(re.findall("[A-Za-z0-9]+", letters))[:_LONGEST_IDENTIFIER].rstrip("_")


def ascii_part(name: str) -> str:
    """Drop accents, and replace every other non-ASCII character by a space."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return "".join(c if c.isascii() else " " for c in letters)


def _spelt(character: str) -> str:
    """Spell a Greek letter by its name, and any other non-ASCII letter by its code point."""
    if character.isascii() or not character.isalnum():
        return "" if unicodedata.combining(character) else character
    if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return f" {name.capitalize() if greek[1] == 'CAPITAL' else name} "
    return f" u{ord(character):04x} "


def identifier(name: str, kind: str) -> str:
    """Return a word that begins with a letter. If the name does not, ``kind`` is put before it."""
    cleaned = word(name)
    return cleaned if cleaned[:1].isalpha() else word(f"{kind} {cleaned}")


def distinct(words: Iterable[str], reserved: Iterable[str] = ()) -> list[str]:
    """Append a number to each word that is reserved or repeated. The others stay as they are."""
    wanted, taken = list(words), set(reserved)
    originals, result = set(wanted), []
    for base in wanted:
        candidate, number = base, 0
        while candidate in taken or (number and candidate in originals):
            number += 1
            candidate = f"{base}_{number}"
        taken.add(candidate)
        result.append(candidate)
    return result


def comment_text(text: str, longest: int = _LONGEST_COMMENT) -> str:
    """Return text that is safe in a comment: it cannot end it, continue it or form a trigraph."""
    text = re.sub(r"[^\x00-\x7f]", lambda found: f"<U+{ord(found[0]):04X}>", text)
    return re.sub(r"[^A-Za-z0-9 _.,()<>=%+-]+", "_", text)[:longest]


def printable(text: str) -> str:
    """Return text for one line of a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
