"""Grammars in the JSpeech Grammar Format."""

import functools
import math
import re
from typing import Any

import lark

from torch_pitchasr.hmm.grammar import (
    Choice,
    Expression,
    Reference,
    Repeat,
    Series,
    Tagged,
    WordArc,
    one_of,
    optional,
    unfold,
)
from torch_pitchasr.hmm.lexicon import transcript_words

_SYNTAX = r"""
start: HEADER? (GRAMMAR WORD ";")? (rule | imported)*
imported: "import" RULE ";"
rule: [PUBLIC] RULE "=" choice ";"
choice: option ("|" option)*
option: [WEIGHT] item+
?item: WORD -> words | QUOTED -> words | RULE -> reference
     | "(" choice ")" | "[" choice "]" -> maybe
     | item "*" -> star | item "+" -> plus | item TAG -> tagged
HEADER.2: /#jsgf[^;\n]*;/i
GRAMMAR: "grammar"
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


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text)


@lark.v_args(inline=True)
class _Expressions(lark.Transformer):
    """A rule comes out as whether it is public, its name and its expression."""

    def start(self, *statements: Any) -> list[Any]:
        return [statement for statement in statements if isinstance(statement, tuple)]

    def imported(self, name: lark.Token) -> None:
        raise ValueError(
            f"line {name.line}: other grammars cannot be imported; paste their rules in"
        )

    def rule(self, public: str | None, name: lark.Token, part: Expression) -> tuple[Any, ...]:
        return bool(public), name, part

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
        words = transcript_words(_unescaped(token[1:-1]) if token.type == "QUOTED" else token)
        return words[0] if len(words) == 1 else Series(words)

    def reference(self, name: lark.Token) -> Expression:
        return Reference(_local(name))

    def maybe(self, part: Expression) -> Expression:
        return optional(part)

    def star(self, part: Expression) -> Expression:
        return optional(Repeat(part))

    def plus(self, part: Expression) -> Expression:
        return Repeat(part)

    def tagged(self, part: Expression, tag: lark.Token) -> Expression:
        return Tagged(part, _unescaped(tag[1:-1]).strip())


def _local(name: str) -> str:
    """A rule's name without its brackets, and without the grammar's name before it."""
    return name[1:-1].rpartition(".")[2]


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_SYNTAX, parser="lalr", transformer=_Expressions())


def parse_jsgf(text: str) -> list[WordArc]:
    """The network of the grammar's public rules. An error's message starts with its line."""
    parsing, names = _parser().parse_interactive(text), []
    try:
        names = [token for token in parsing.iter_parse() if token.type == "RULE"]
        statements = parsing.feed_eof()
    except lark.UnexpectedInput as error:
        found = getattr(error, "token", None) or getattr(error, "char", None)
        line = error.line if found else text.rstrip().count("\n") + 1
        what = repr(str(found)[:40]) if found else "the end of the grammar"
        raise ValueError(
            f"line {line}: did not expect {what}; is a ';' or a bracket missing?"
        ) from None
    rules = dict(_SPECIAL_RULES)
    for _, name, expression in statements:
        if rules.setdefault(_local(name), expression) is not expression:
            raise ValueError(f"line {name.line}: the rule {name} is defined twice")
    if undefined := next((name for name in names if _local(name) not in rules), None):
        raise ValueError(f"line {undefined.line}: the rule {undefined} is not defined")
    public = [Reference(_local(name)) for is_public, name, _ in statements if is_public]
    if not public:
        raise ValueError("no rule is public; write one as: public <command> = yes | no;")
    return unfold(one_of(public), rules)
