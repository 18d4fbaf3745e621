"""Numbers as people write them: decimal commas, thousands separators, units and signs."""

from __future__ import annotations

import re
import string

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ":", "na", "n/a", "n.a.", "nan"}
    | {"null", "none", "<na>", "nat", "#n/a", "#n/a n/a", "#na", "#nv", "#div/0!", "#value!"}
    | {"#num!", "#ref!", "#null!", "#name?", "(na)", "(n/a)", "\\n"}
    | {f".{letter}" for letter in string.ascii_lowercase}  # Stata's
)

_POWERS = {"%": -2, "K": 3, "k": 3, "M": 6, "B": 9, "T": 12}
_SPACES = (
    " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
)
_MINUS = "-\N{MINUS SIGN}"
_CURRENCY = r"(?:[$€£¥]\s?)?"


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    whole = rf"{thousands}|{lakhs}|\d*"
    return re.compile(
        rf"(?P<open>\()?{_CURRENCY}(?P<sign>[{_MINUS}+])?{_CURRENCY}(?=[{decimal}]?\d)"
        rf"(?P<whole>{whole})(?:[{decimal}](?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d{{1,3}}))?"
        rf"(?:(?<=\d)\s?(?P<unit>[{''.join(_POWERS)}$€£]))?(?(open)\)|(?P<behind>-)?)"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {mark: re.compile(rf"-?\d+(?:[{mark}]\d*)?(?:[eE][-+]?\d{{1,3}})?") for mark in ".,"}
# Statistical offices' flags, such as e for estimated. Letters that could be units are not flags.
_FLAGGED = re.compile(
    r"(.*\d)(?: ([bdefprsu]{1,3}|\d[)/])| ?\(([a-z]{1,2}|[A-Z]|est\.?)\)| ?([*\N{DAGGER}¹²³]{1,3}))"
    r"|(:) ([a-z]{1,3})"
)
_INFINITY = re.compile(r"(?i)[-+]?inf(inity)?")


def looks_like_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def is_plain_number(text: str, decimal: str) -> bool:
    """Whether any compiled parser would read `text` as this module does."""
    return _PLAIN[decimal].fullmatch(text) is not None


def split_flag(text: str) -> tuple[str, str]:
    """`2.4 e` as the number and its flag. Other text comes back whole."""
    if match := _FLAGGED.fullmatch(text):
        value, flag = filter(None, match.groups())
        if value == ":" or looks_like_number(value):
            return value, flag
    return text, ""


def parse_number(text: str, decimal: str) -> float | None:
    """The value of `text` with this decimal mark, or None if it is not a number that way."""
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    match = _GRAMMARS[decimal].fullmatch(text)
    if match is None:
        return float(text) if _INFINITY.fullmatch(text) else None
    negative = match["open"] or match["behind"] or match["sign"] in tuple(_MINUS)
    sign = "-" if negative else ""
    whole = re.sub(r"\D", "", match["whole"])
    power = int(match["power"] or 0) + _POWERS.get(match["unit"], 0)
    # Through text, so that 67.74K is exactly 67740.
    return float(f"{sign}0{whole}.{match['fraction'] or 0}e{power}")
