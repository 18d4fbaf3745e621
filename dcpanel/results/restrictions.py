"""Linear combinations of coefficients, written as text. patsy reads them."""

import re
from collections.abc import Mapping, Sequence

from dcpanel.errors import DcpanelError
from dcpanel.panel.meaning.estimands import Estimand
from dcpanel.support.arrays import FloatArray
from dcpanel.support.wording import listed, listing, split_outside_brackets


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
        # A term that is a number, as a period is, needs backticks to tell it from that number.
        bare = [f"_number{k}_" if _is_number(term) else term for k, term in enumerate(terms)]
        parsed = patsy.DesignInfo([*bare, *aliases]).linear_constraint(plain)
    except (patsy.PatsyError, TypeError, ValueError, IndexError) as error:
        example = f"`{terms[0]}`" if _is_number(terms[0]) else terms[0]
        raise DcpanelError(
            f"Cannot read {text!r}: {error}\nWrite linear expressions such as "
            f"'{example} = 0' in the terms {listing(terms, 20)}."
        ) from error
    weights = parsed.coefs[:, : len(terms)] + parsed.coefs[:, len(terms) :]
    if len(names) != len(weights):
        names = [f"({number + 1})" for number in range(len(weights))]
    return names, weights, parsed.constants[:, 0]


def _is_number(term: str) -> bool:
    return bool(re.fullmatch(r"-?\d+", term))


def with_whole_terms(
    hypotheses: str | Sequence[str], estimands: Mapping[str, Estimand]
) -> tuple[list[str], str]:
    """The hypotheses with a term such as `C(g)` written out as its columns, and them in words."""
    if not isinstance(hypotheses, str | Sequence) or not all(
        isinstance(h, str) for h in hypotheses
    ):
        raise DcpanelError(f"Cannot read {hypotheses!r}. Write equations as text, such as 'x = 0'.")
    columns: dict[frozenset[str], list[str]] = {}
    for name, estimand in estimands.items():
        label = name
        for part in estimand.parts:
            label = label.replace(part.column, "", 1)
        if label != name:
            columns.setdefault(_variables(label), []).append(name)
    equations, words = [], []
    for piece in (
        piece for text in listed(hypotheses) for piece in split_outside_brackets(text, ",")
    ):
        label = re.sub(r"\s*=\s*0$", "", piece)
        names = None if label in estimands else columns.get(_variables(label))
        equations += names or [piece]
        equation = piece if "=" in piece else f"{piece} = 0"
        words.append(f"all coefficients of {label} are zero" if names else equation)
    return equations, ", ".join(words)


def _variables(label: str) -> frozenset[str]:
    return frozenset(
        piece.replace(" ", "").replace("`", "") for piece in split_outside_brackets(label, ":")
    )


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
    if _is_number(term):
        return f"`{term}`"
    pieces = re.split(r"([.:,()\[`])", term)
    return "`?" + "`?".join(re.escape(piece) for piece in pieces if piece not in ("", "`")) + "`?"
