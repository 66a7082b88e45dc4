"""The English words that a typed token may stand for. The audio chooses among them."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from torch_pitchasr.text import numbers, short_forms
from torch_pitchasr.text.numbers import distinct, in_a_row
from torch_pitchasr.text.tokens import visible

Reading = list[list[str]]
"""Parts that follow each other, each with its ways to be said: words with spaces between them."""

_ORDINARY = re.compile(r"(?:[A-Z][a-z']|[a-z])[a-z']*[,;:!?]?")
_NUMBER = r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+(?!\.?\d))?|(?<![\w.])\.\d+"
_CURRENCY = f"[{''.join(short_forms.CURRENCIES)}]"
_LETTER = r"[^\W\d_²³¼-¾⅐-⅞]"
_SCALES = {"k": "thousand", "m": "million", "mn": "million", "b": "billion", "bn": "billion"}
_OUTER_MARKS = "\"'“”«»‹›„()[]{}*_,;:!?¿¡…—― "  # noqa: RUF001
_PLAIN_MARKS = str.maketrans(
    "\u2018\u2019\u02bc`\u00b4\u2010\u2011\u2012\u2013\u2212", "'''''-----"
)
_LONGEST_INITIALISM, _LONGEST_IN_LOWER_CASE = 6, 4
_LONGEST_TOKEN = 200


class Place(NamedTuple):
    """What is typed before and after a piece of a token, in that token or else beside it."""

    before: str
    after: str
    is_first: bool = True
    is_last: bool = True

    @property
    def follows_number(self) -> bool:
        return self.before[-1:].isnumeric()

    @property
    def is_beside_month(self) -> bool:
        names = (side.lower().strip(".,") for side in (self.before, self.after))
        return any(len(n) > 2 and month.startswith(n) for n in names for month in numbers.MONTHS)


def is_ordinary(text: str, before: str) -> bool:
    """Whether it is surely just the word that it spells, as most tokens are."""
    is_plain = _ORDINARY.fullmatch(text) and not re.search(r"\d", before)
    return bool(is_plain) and text.lower().rstrip(",;:!?") not in short_forms.ABBREVIATIONS


def readings(text: str, before: str = "", after: str = "") -> Reading:
    """How a token between two others may be said. Its first part is never silent.

    >>> readings("Dr."), readings("3", before="May"), readings("7%")
    ([['doctor', 'drive']], [['three', 'third', 'the third']], [['seven'], ['percent']])
    """
    core, before, after = map(_core, (text, before, after))
    if len(core) > _LONGEST_TOKEN:
        return []
    if expanded := short_forms.ABBREVIATIONS.get(core.rstrip(".").lower()):
        return [distinct(expanded + _unit(core.rstrip("."), Place(before, after)))]
    pieces = list(_PIECES.finditer(core.rstrip(".")))
    typed, parts = [before, *(piece[0] for piece in pieces), after], Reading()
    for n, piece in enumerate(pieces):
        place = Place(typed[n], typed[n + 2], n == 0, n == len(pieces) - 1)
        ways = _READERS[str(piece.lastgroup)](piece[0], place)
        if len(parts) == 1 and "" in parts[0]:
            parts[0] = in_a_row(parts[0], ways)
        elif any(ways):
            parts.append(ways)
    if parts and after and core.endswith("."):
        parts[0] = parts[0] + short_forms.WITH_A_FULL_STOP.get(core[:-1].lower(), [])
    return [list(filter(None, parts[0])), *parts[1:]] if parts else []


def _core(text: str) -> str:
    """Without the marks around it, but for a full stop. Digits of any script become ours."""
    plain = visible(text).translate(_PLAIN_MARKS)
    plain = re.sub(r"\d", lambda digit: str(int(digit[0])), plain)
    plain = re.sub(r"-+$|\.{2,}$", "", plain.strip(_OUTER_MARKS)).strip(_OUTER_MARKS)
    return plain.rstrip(".").rstrip(_OUTER_MARKS) + "." * plain.endswith(".")


def _counted(unit: str, count: str) -> list[str]:
    """Both numbers occur after any count: five miles, and a five mile walk."""
    noun, space, rest = unit.partition(" ")
    several = short_forms.PLURALS.get(noun, [f"{noun}s"])[0] + space + rest
    return distinct([unit] if count == "1" else [several, unit])


def _money(piece: str, place: Place) -> list[str]:
    amount, scale = re.findall(r"([\d,.]+)(\w*)", piece)[0]
    main, small = short_forms.CURRENCIES[piece[0]]
    if scale:
        return in_a_row(numbers.decimal(amount), _SCALES[scale.lower()], _counted(main, ""))
    if place.after.lower().rstrip(".") in numbers.SCALES:  # That word brings the currency.
        return numbers.decimal(amount)
    whole, _, cents = amount.partition(".")
    if cents and len(cents) != 2:
        return in_a_row(numbers.decimal(amount), _counted(main, ""))
    count = numbers.integer(whole or "0")[:4] + ["a"] * (whole == "1")
    units = in_a_row(count, _counted(main, whole))
    if not cents.strip("0"):
        return units + count[:1]
    change = numbers.spelled(int(cents))
    named = in_a_row(change, _counted(small, cents.lstrip("0"))[0])
    if not whole.strip("0"):
        return named + in_a_row(change, "p") * (piece[0] == "£")
    bare = in_a_row(count, numbers.integer(cents)[1] if cents[0] == "0" else change)
    return distinct(in_a_row(units[:4], [*named, f"and {named[0]}", change]) + bare)


def _date(piece: str, _place: Place) -> list[str]:
    first, second, third = re.split(r"\D", piece)
    if len(first) == 4:
        named = numbers.date(first, int(second), int(third))
    else:
        named = numbers.date(third, int(first), int(second))
        named += numbers.date(third, int(second), int(first))
    return distinct(named + in_a_row(*(numbers.integer(n)[:2] for n in (first, second, third)))[:4])


def _time(piece: str, _place: Place) -> list[str]:
    return numbers.time_of_day(*map(int, re.split(r"\D", piece)))


def _fraction(piece: str, place: Place) -> list[str]:
    above, below = map(int, re.split(r"\D", unicodedata.normalize("NFKC", piece)))
    ways = numbers.fraction(above, below)
    if place.follows_number:
        return in_a_row("and", ways[:4]) + ways[:4]
    return ways + numbers.date("", above, below)[:2] + numbers.date("", below, above)[1:2]


def _ordinal(piece: str, place: Place) -> list[str]:
    ways = numbers.ordinal(int(piece[:-2].replace(",", "")))
    return ways + _day(ways[0], place) if place.is_beside_month else ways


def _day(nth: str, place: Place) -> list[str]:
    has_month_before = Place(place.before, "").is_beside_month
    return in_a_row(["", "the"], nth, "" if has_month_before else ["of", ""])


def _decade(piece: str, _place: Place) -> list[str]:
    return [numbers.plural(way) for way in numbers.integer(piece.rstrip("'s"))[:3]]


def _number(piece: str, place: Place) -> list[str]:
    ways = numbers.decimal(piece)
    if piece.isdecimal() and len(piece) < 3 and 1 <= int(piece) <= 31 and place.is_beside_month:
        ways += _day(numbers.spelled(int(piece), "ordinal"), place)
    if re.fullmatch(r"[12]?\d\.[0-5]\d", piece):  # As the British write times.
        ways += _time(piece, place)[:1]
    return distinct(ways)


def _unit(piece: str, place: Place) -> list[str]:
    units = short_forms.UNITS.get(piece.lower(), []) if place.follows_number else []
    return [way for unit in units for way in _counted(unit, place.before)]


def _compound_unit(piece: str, place: Place) -> list[str]:
    return _unit(piece, place._replace(before=place.before if place.follows_number else "0"))


def _initials(piece: str, _place: Place) -> list[str]:
    letters = piece.lower().replace(".", " ")
    return [letters, *[letters.replace(" ", "")] * (len(piece) > 6)]


def _letters(piece: str, place: Place) -> list[str]:
    word, (base, possessive) = piece.lower(), re.findall(r"(.*?)('s|(?<=[A-Z]{2})s|)$", piece)[0]
    if word in numbers.SCALES and re.match(_CURRENCY, place.before):
        currency = short_forms.CURRENCIES[place.before[0]][0]
        return in_a_row(word, [*_counted(currency, ""), ""])
    ways = [*_unit(piece, place), word]
    if len(parts := re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z']+", piece)) > 1 and piece.isascii():
        ways += in_a_row(*(_letters(part, Place("", "")) for part in parts)) * (not possessive)
    stands_out = base.isupper() and not (_is_shouted(place.before) or _is_shouted(place.after))
    is_in_a_code = place.follows_number or place.after[:1].isdigit()
    if (stands_out and len(base) <= _LONGEST_INITIALISM) or (is_in_a_code and word in ("am", "pm")):
        ways.append(" ".join(base.lower()) + "'s" * bool(possessive))
    value = numbers.roman_value(base)
    if value and (place.before.lower() in short_forms.NUMBERED or (stands_out and len(base) > 1)):
        named = [numbers.spelled(value), f"the {numbers.spelled(value, 'ordinal')}"]
        ways += [way + "'s" * bool(possessive) for way in named]
    return distinct(ways)


def _is_shouted(text: str) -> bool:
    return len(text) > 1 and text.isupper() and text.rstrip(".").replace("'", "").isalpha()


def as_letters(word: str) -> list[str]:
    """How a short word that no dictionary has may be spelled out, wholly or as in ``h-vac``."""
    if not (word.isascii() and word.isalpha() and 1 < len(word) <= _LONGEST_INITIALISM):
        return []
    has_vowel = re.search("[aeiouy]", word) is not None
    ways = [" ".join(word)] if len(word) <= _LONGEST_IN_LOWER_CASE or not has_vowel else []
    has_odd_start = re.match(r"[^aeiouys][^aeiouyhlrw][aeiou].", word) is not None
    return ways + [f"{word[0]} {word[1:]}"] * has_odd_start


def _sign(piece: str, place: Place) -> list[str]:
    is_inside, before_number = not (place.is_first or place.is_last), place.after[:1].isdigit()
    if piece == "-" and place.is_first and not place.is_last and before_number:
        return ["minus", "negative", ""]
    if piece in "\"'" and is_inside and place.follows_number and before_number:
        return ["foot", "feet"]
    if (
        is_inside
        and place.follows_number
        and before_number
        and piece in short_forms.BETWEEN_NUMBERS
    ):
        return short_forms.BETWEEN_NUMBERS[piece]
    if is_inside and piece in short_forms.BETWEEN_WORDS:
        return short_forms.BETWEEN_WORDS[piece]
    return _unit(piece, place) or short_forms.SIGNS.get(piece, [""])


_KINDS: dict[Callable[[str, Place], list[str]], str] = {
    _money: rf"{_CURRENCY}(?:{_NUMBER})(?:(?i:{'|'.join(_SCALES)})\b)?",
    _date: r"(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)(?!\d)",
    _time: r"(?:[01]?\d|2[0-4]):[0-5]\d(?!\d)",
    _fraction: r"\d{1,3}[/\u2044](?:[2-9]|[1-9]\d\d?)(?![\d/])|[¼-¾⅐-⅞]",
    _ordinal: r"\d[\d,]{0,14}(?i:st|nd|rd|th)\b",
    _decade: r"\d{1,3}0'?s\b",
    _number: _NUMBER,
    _compound_unit: r"(?i:°[cf]|km/h|m/s)\b",
    _initials: rf"(?:{_LETTER}\.)+{_LETTER}(?:'s)?\b",
    _letters: rf"{_LETTER}+(?:'{_LETTER}+)*",
    _sign: r"\S",
}
"""What reads each kind of piece, and its pattern. The first that matches takes the piece."""
_READERS = {reader.__name__: reader for reader in _KINDS}
_PIECES = re.compile("|".join(f"(?P<{read.__name__}>{kind})" for read, kind in _KINDS.items()))
