"""Linear combinations of coefficients, written as text. patsy reads them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dcpanel.errors import DcpanelError
from dcpanel.support.arrays import FloatArray
from dcpanel.support.wording import listed, listing


def read_restrictions(
    text: str | Sequence[str], terms: list[str]
) -> tuple[list[str], FloatArray, FloatArray]:
    """Each restriction's name, its weights (R, K) on the `terms`, and its constant (R,)."""
    import patsy

    try:
        names = listed(text)
        # patsy knows no backticks, so each term is also known by a plain second name.
        aliases = [f"_term{k}_" for k in range(len(terms))]
        plain = _with_aliases(", ".join(names), dict(zip(terms, aliases, strict=True)))
        parsed = patsy.DesignInfo([*terms, *aliases]).linear_constraint(plain)
    except (patsy.PatsyError, TypeError, ValueError, IndexError) as error:
        raise DcpanelError(
            f"Cannot read {text!r}: {error}\nWrite linear expressions such as "
            f"'{terms[0]} = 0' in the terms {listing(terms, 20)}."
        ) from error
    weights = parsed.coefs[:, : len(terms)] + parsed.coefs[:, len(terms) :]
    if len(names) != len(weights):
        names = [f"({number + 1})" for number in range(len(weights))]
    return names, weights, parsed.constants[:, 0]


def _with_aliases(text: str, aliases: dict[str, str]) -> str:
    """`text` with each term that has backticks in it replaced by its alias."""
    if "`" not in text:
        return text
    terms = sorted(aliases, key=len, reverse=True)

    def alias(match: re.Match[str]) -> str:
        assert match.lastindex is not None
        quotes = match[0].count("`")
        return aliases[terms[match.lastindex - 1]] if quotes and quotes % 2 == 0 else match[0]

    return re.sub("|".join(f"({_in_any_quoting(term)})" for term in terms), alias, text)


def _in_any_quoting(term: str) -> str:
    """A pattern for `term`, with backticks wherever a name in it can begin or end."""
    pieces = re.split(r"([.:,()\[`])", term)
    return "`?" + "`?".join(re.escape(piece) for piece in pieces if piece not in ("", "`")) + "`?"
