"""Grammars in the JSpeech Grammar Format."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import lark

from torch_pitchasr.search.expressions import (
    Choice,
    Expression,
    NumberRange,
    Reference,
    Repeat,
    Series,
    Tagged,
    one_of,
    optional,
    unfold,
)
from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.search.ranges import LARGEST
from torch_pitchasr.text.lexicon import words_or_mark
from torch_pitchasr.text.tokens import tokenize
from torch_pitchasr.text.vocabulary import ANY_SPEECH

_SYNTAX = r"""
start: HEADER? ("grammar" WORD ";")? (rule | imported)*
imported: "import" RULE ";"
rule: [PUBLIC] RULE "=" choice ";"
choice: option ("|" option)*
option: [WEIGHT] item+
?item: WORD -> words | QUOTED -> words | RULE -> reference
     | "(" choice ")" | "[" choice "]" -> maybe
     | item "*" -> star | item "+" -> plus | item TAG -> tagged
HEADER.2: /#jsgf[^;\n]*;/i
PUBLIC: "public"
RULE: /<[^<>\s]+>/
WEIGHT: /\/[ \t]*(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?[fF]?[ \t]*\//
TAG: /\{(\\.|[^\\}])*\}/
QUOTED: /"(\\.|[^"\\\n])*"/
WORD: /[^\s;=|*+<>()\[\]{}\/"]+/
%ignore /\s+/
%ignore /\/\/[^\n]*/
%ignore /\/\*[\s\S]*?\*\//
"""
_SPECIAL_RULES: dict[str, Expression] = {"NULL": Series(), "VOID": Choice()}
_GARBAGE = "GARBAGE"
"""Any speech, unless a grammar has a rule of its own by this name."""


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text)


class _Rule(NamedTuple):
    is_public: bool
    name: lark.Token
    expression: Expression


class _Document(NamedTuple):
    name: str
    imports: list[lark.Token]
    rules: dict[str, _Rule]


@lark.v_args(inline=True)
class _Expressions(lark.Transformer):
    """A reference holds its token, until it is known which grammar's rule that means."""

    def start(self, *statements: Any) -> _Document:
        tokens = [each for each in statements if isinstance(each, lark.Token)]
        rules: dict[str, _Rule] = {}
        for rule in (each for each in statements if isinstance(each, _Rule)):
            name = _parts(rule.name)[1]
            if name in rules or name in _SPECIAL_RULES:
                raise ValueError(f"line {rule.name.line}: the rule {rule.name} is defined twice")
            rules[name] = rule
        declared = next((str(token) for token in tokens if token.type == "WORD"), "")
        return _Document(declared, [token for token in tokens if token.type == "RULE"], rules)

    def imported(self, name: lark.Token) -> lark.Token:
        return name

    def rule(self, public: str | None, name: lark.Token, part: Expression) -> _Rule:
        return _Rule(bool(public), name, part)

    def choice(self, *options: tuple[lark.Token | None, Expression]) -> Expression:
        given = [weight for weight, _ in options if weight is not None]
        if not given:
            return options[0][1] if len(options) == 1 else one_of(part for _, part in options)
        sizes = [float(weight.strip("/ \tfF")) for weight in given]
        if len(given) < len(options) or not 0 < max(sizes) < math.inf:
            raise ValueError(
                f"line {given[0].line}: give every alternative a weight, or none, and one above 0"
            )
        weighed = zip((part for _, part in options), sizes, strict=True)
        return Choice(
            tuple((part, math.log(size) - math.log(max(sizes))) for part, size in weighed if size)
        )

    def option(self, weight: lark.Token | None, *parts: Expression) -> tuple[Any, Expression]:
        return weight, parts[0] if len(parts) == 1 else Series(parts)

    def words(self, token: lark.Token) -> Expression:
        quoted = token.type == "QUOTED"
        if ends := re.fullmatch(r"(-?[0-9]+)\.\.(-?[0-9]+)", token):
            low, high = (int(end[:20]) for end in ends.groups())
            if not -LARGEST <= low <= high <= LARGEST:
                raise ValueError(f"line {token.line}: a range runs upwards, within {LARGEST:,}")
            return NumberRange(low, high)
        text = _unescaped(token[1:-1]) if quoted else str(token)
        words = tuple(tokenize(text)) or (words_or_mark(text) if quoted else ())
        return words[0] if len(words) == 1 else Series(words)

    def reference(self, name: lark.Token) -> Expression:
        return Reference(name)

    def maybe(self, part: Expression) -> Expression:
        return optional(part)

    def star(self, part: Expression) -> Expression:
        return optional(Repeat(part))

    def plus(self, part: Expression) -> Expression:
        return Repeat(part)

    def tagged(self, part: Expression, tag: lark.Token) -> Expression:
        return Tagged(part, _unescaped(tag[1:-1]).strip())


def _parts(name: str) -> tuple[str, str]:
    """The grammar, which may be empty, and the rule of ``<grammar.rule>``."""
    grammar, _, rule = name[1:-1].rpartition(".")
    return grammar, rule


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_SYNTAX, parser="lalr", transformer=_Expressions())


def _parse(text: str) -> _Document:
    try:
        return _parser().parse(text)  # type: ignore[return-value]
    except lark.UnexpectedInput as error:
        found = getattr(error, "token", None) or getattr(error, "char", None)
        line = error.line if found else text.rstrip().count("\n") + 1
        what = repr(str(found)[:40]) if found else "the end of the grammar"
        raise ValueError(
            f"line {line}: did not expect {what}; is a ';' or a bracket missing?"
        ) from None


def _no_imports(grammar: str) -> str:
    raise ValueError("only a grammar in a file can use another, which lies beside it")


class _Linker:
    """Gathers the rules of a grammar and of those that it uses, each under its full name."""

    def __init__(self, main: _Document, read: Callable[[str], str]) -> None:
        self.read, self.documents = read, {"": main}
        self.rules = _SPECIAL_RULES | {ANY_SPEECH: ANY_SPEECH}
        self._link("")

    def _link(self, grammar: str) -> None:
        for token in self.documents[grammar].imports:
            self._exported(self._loaded(_parts(token)[0], token), _parts(token)[1], token)
        for name, rule in self.documents[grammar].rules.items():
            self.rules[_full(grammar, name)] = self._resolved(rule.expression, grammar)

    def _loaded(self, grammar: str, token: lark.Token) -> str:
        """The key of a grammar among the documents."""
        if grammar == self.documents[""].name != "":
            return ""
        if not grammar:
            raise ValueError(f"line {token.line}: import <grammar.rule> or <grammar.*>")
        if grammar not in self.documents:
            try:
                self.documents[grammar] = _parse(self.read(grammar))
                self._link(grammar)
            except ValueError as error:
                raise ValueError(f"line {token.line}: in the grammar {grammar}: {error}") from error
        return grammar

    def _exported(self, grammar: str, name: str, token: lark.Token) -> str:
        rule = self.documents[grammar].rules.get(name)
        if name != "*" and (rule is None or not rule.is_public):
            raise ValueError(f"line {token.line}: the grammar of {token} has no such public rule")
        return _full(grammar, name)

    def _resolved(self, part: Expression, grammar: str) -> Expression:
        match part:
            case Reference(token):
                return Reference(self._meant(token, grammar))
            case Series(parts):
                return Series(tuple(self._resolved(inner, grammar) for inner in parts))
            case Choice(options):
                return Choice(tuple((self._resolved(o, grammar), own) for o, own in options))
            case Repeat(inner):
                return Repeat(self._resolved(inner, grammar))
            case Tagged(inner, tag):
                return Tagged(self._resolved(inner, grammar), tag)
        return part

    def _meant(self, token: Any, grammar: str) -> str:
        """A grammar's own rule comes first, then an imported one, then one by its full name."""
        (qualifier, name), document = _parts(token), self.documents[grammar]
        if name in _SPECIAL_RULES:
            return name
        if name in document.rules and _fits(qualifier, document.name):
            return _full(grammar, name)
        offering = {
            self._loaded(other, token)
            for other, imported in map(_parts, document.imports)
            if imported in (name, "*") and _fits(qualifier, other)
        }
        found = [other for other in sorted(offering) if self._is_public(other, name)]
        if len(found) > 1:
            raise ValueError(f"line {token.line}: {token} is in {' and '.join(found)}; say which")
        if found:
            return _full(found[0], name)
        if name == _GARBAGE and not qualifier:
            return ANY_SPEECH
        if _fits(qualifier, document.name):
            raise ValueError(f"line {token.line}: the rule {token} is not defined")
        return self._exported(self._loaded(qualifier, token), name, token)

    def _is_public(self, grammar: str, name: str) -> bool:
        rule = self.documents[grammar].rules.get(name)
        return rule is not None and rule.is_public


def _full(grammar: str, rule: str) -> str:
    return f"{grammar}.{rule}" if grammar else rule


def _fits(qualifier: str, grammar: str) -> bool:
    return qualifier in ("", grammar, grammar.rpartition(".")[2])


def parse_jsgf(text: str, read: Callable[[str], str] = _no_imports) -> list[WordArc]:
    """The network of the grammar's public rules. An error's message starts with its line.

    ``read`` gives the text of another grammar by its name.
    """
    main = _parse(text)
    try:
        rules = _Linker(main, read).rules
    except RecursionError:
        raise ValueError("the grammar is nested too deeply") from None
    public = [Reference(name) for name, rule in main.rules.items() if rule.is_public]
    if not public:
        raise ValueError("no rule is public; write one as: public <command> = yes | no;")
    return unfold(one_of(public), rules)
