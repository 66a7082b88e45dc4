"""The ways to say a number in English, the usual one first. Each is words with spaces between."""

import functools
import re
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
SCALES = {"trillion": 10**12, "billion": 10**9, "million": 10**6, "thousand": 1000, "hundred": 100}
_MOST_DIGITS = 15
_MOST_WAYS = 24
_ROMAN = {"I": 1, "V": 5, "X": 10, "L": 50, "C": 100, "D": 500, "M": 1000}


@functools.cache
def _engine() -> Any:
    from unicode_rbnf import RbnfEngine

    return RbnfEngine.for_language("en")


def spelled(number: int, rules: str = "cardinal") -> str:
    """By one of Unicode's sets of rules."""
    text = _engine().format_number(number, ruleset_names=[f"spellout-{rules}"]).text
    return " ".join(re.findall(r"[a-z]+", text))


def distinct(ways: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(" ".join(way.split()) for way in ways))


def in_a_row(*parts: str | Sequence[str]) -> list[str]:
    """Each way to say one part after another. Of very many, those nearest to the usual."""
    ranked = [(0, "")]
    for part in parts:
        options = enumerate([part] if isinstance(part, str) else part)
        longer = ((a + b, f"{said} {more}") for (a, said), (b, more) in product(ranked, options))
        ranked = sorted(longer, key=lambda way: way[0])[:_MOST_WAYS]
    return distinct(way for _, way in ranked)


def cardinal(number: int) -> list[str]:
    ways = [spelled(number), spelled(number, "cardinal-verbose")]
    if 1100 <= number < 10000 and number % 1000 >= 100:
        hundreds, rest = divmod(number, 100)
        tails = [spelled(rest), f"and {spelled(rest)}"] if rest else [""]
        ways += in_a_row(spelled(hundreds), "hundred", tails)
    with_article = [re.sub(r"^one (?=\w)", "a ", way) for way in ways]
    return distinct(ways + with_article)


def ordinal(number: int) -> list[str]:
    return distinct([spelled(number, "ordinal"), spelled(number, "ordinal-verbose")])


def digit_by_digit(digits: str) -> list[str]:
    usual = " ".join(spelled(int(digit)) for digit in digits)
    return distinct([usual, usual.replace("zero", "oh")])


def _two_digits(number: int) -> str:
    """As minutes are said, and the end of a year."""
    return spelled(number) if number >= 10 else f"oh {spelled(number)}"


def integer(typed: str) -> list[str]:
    """Without commas, it may also be a year, a room or a code."""
    digits = typed.replace(",", "")
    if len(digits) > _MOST_DIGITS:
        return digit_by_digit(digits)
    number = int(digits)
    ways = cardinal(number)
    if digits != typed:
        return ways
    if len(digits) > 1 and digits[0] == "0":
        return distinct(digit_by_digit(digits) + ways)
    if len(digits) in (3, 4) and number % 100:
        in_pairs = f"{spelled(number // 100)} {_two_digits(number % 100)}"
        ways = [in_pairs, *ways] if 1100 <= number < 2100 else [*ways, in_pairs]
    return distinct(ways + digit_by_digit(digits))


def decimal(typed: str) -> list[str]:
    whole, _, fraction = typed.partition(".")
    if not fraction:
        return integer(whole)
    before = ["zero", "", "oh", "nought"] if not whole.strip("0") else integer(whole)[:2]
    after = digit_by_digit(fraction)
    if len(fraction) == 2 and fraction[0] != "0":
        after.append(spelled(int(fraction)))
    halves = in_a_row(before[0], "and a half") if fraction == "5" and whole.strip("0") else []
    return in_a_row(before, "point", after) + halves


def plural(way: str) -> str:
    return re.sub(r"y$", "ie", way) + ("es" if way.endswith("x") else "s")


def fraction(numerator: int, denominator: int) -> list[str]:
    names = {2: ["half"], 4: ["quarter", "fourth"]}.get(denominator, ordinal(denominator)[:1])
    if numerator == 1:
        ways = in_a_row(["one", "an" if names[0].startswith("e") else "a"], names)
        ways += ["half"] * (denominator == 2)
    else:
        ways = in_a_row(spelled(numerator), [plural(n).replace("halfs", "halves") for n in names])
    return ways + in_a_row(
        spelled(numerator), ["over", "out of", "", "slash"], spelled(denominator)
    )


def time_of_day(hour: int, minute: int) -> list[str]:
    on_the_dial, next_hour = spelled((hour - 1) % 12 + 1), spelled(hour % 12 + 1)
    hours = distinct([spelled(hour), on_the_dial, *[f"oh {spelled(hour)}"] * (hour < 10)])
    if minute == 0:
        return in_a_row(hours, ["", "o'clock", "hundred"])
    ways = in_a_row(hours, _two_digits(minute))
    if minute % 5 == 0:
        distance = min(minute, 60 - minute)
        names = {15: ["quarter", "a quarter"], 30: ["half"]}.get(distance, [spelled(distance)])
        ways += in_a_row(names, f"past {on_the_dial}" if minute <= 30 else f"to {next_hour}")
    return ways


def date(year: str, month: int, day: int) -> list[str]:
    """Empty if there is no such day."""
    if not (1 <= month <= 12 and 1 <= day <= 31):
        return []
    name, nth = MONTHS[month - 1], spelled(day, "ordinal")
    days = f"{name} {nth}", f"the {nth} of {name}", f"{name} the {nth}", f"{nth} of {name}"
    return in_a_row(days, integer(year)[:3] if year else "")


def roman_value(numeral: str) -> int | None:
    if not re.fullmatch(r"(?=.)M{0,3}(C[MD]|D?C{0,3})(X[CL]|L?X{0,3})(I[XV]|V?I{0,3})", numeral):
        return None
    values = [_ROMAN[letter] for letter in numeral]
    return sum(-a if a < b else a for a, b in zip(values, [*values[1:], 0], strict=True))
