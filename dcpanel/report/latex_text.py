"""Text as LaTeX source that prints as that text, and a guess at how wide it prints."""

from __future__ import annotations

import re
import unicodedata

from dcpanel.errors import DcpanelError
from dcpanel.report.cells import MARK

_SYMBOLS = r"""
≥\geq ≤\leq ⩾\geq ⩽\leq ≠\neq ≈\approx ≃\simeq ≡\equiv ∼\sim −- ∞\infty →\rightarrow ←\leftarrow
↔\leftrightarrow ⇒\Rightarrow ⇐\Leftarrow ∑\Sigma ∏\Pi ∂\partial ∈\in ∩\cap ∪\cup ∝\propto ⋅\cdot
∗\ast ′{}' √\surd ∆\Delta ≫\gg ≪\ll ϵ\epsilon ϕ\phi ℓ\ell ς\varsigma
"""
_ESCAPED = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # In braces, so that a row's first character is not read as an argument of the \\ before it.
    **{character: "{" + character + "}" for character in "[]*"},
    **{pair[0]: f"${pair[1:]}$" for pair in _SYMBOLS.split()},
    # The default font encoding lacks these.
    **{c: rf"{{\fontencoding{{T1}}\selectfont {c}}}" for c in "ąĄęĘįĮųŲðÐþÞđĐŋŊ«»‹›„‚"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABEZHIKMNOPTYXo", strict=True)),
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    MARK: r"\dag{}",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_SCRIPT = re.compile(r"<(super|sub)> (00[2-7]\w|2212)")
_BUILT_IN = re.compile(r"[ -ĥĨ-ķĹ-ľŁ-ňŌ-ťŨ-žȘ-ț–—‘’“”‡•…‰€₩₦₱₫№™]")
_NARROW = set("fijlrtI.,:;'!|()[]- ")
_WIDE = set("mwMW%@&+=<>")


def escaped(text: str) -> str:
    source = "".join(_spelled(c) or c for c in unicodedata.normalize("NFC", text))
    return re.sub(r"-(?=-)", "-{}", source)  # two hyphens would become a dash


def unprintable(text: str) -> list[str]:
    """The characters of `text` that pdflatex has no font for."""
    distinct = dict.fromkeys(unicodedata.normalize("NFC", text))
    return [c for c in distinct if not (_spelled(c) or _BUILT_IN.match(c))]


def with_math(source: str) -> str:
    """Mathematics between dollar signs and text around it, or all mathematics without them."""
    parts = re.split(r"(?<!\\)\$", source if "$" in source else f"${source}$")
    if len(parts) % 2 == 0:
        raise DcpanelError(
            f"The dollar signs in the math label {source!r} do not pair up. Add the missing one."
        )
    return "".join(
        f"${p}$" if k % 2 else escaped(p.replace(r"\$", "$")) for k, p in enumerate(parts)
    )


def ems(text: str) -> float:
    """A little more than the width of `text` in Computer Modern."""
    return sum(map(_character_ems, text))


def _character_ems(character: str) -> float:
    if character in _NARROW:
        return 0.37
    if character in _WIDE or character > "~":  # anything beyond ASCII may be wide
        return 0.9
    return 0.76 if character.isupper() else 0.53


def _spelled(character: str) -> str | None:
    """The LaTeX source for `character`, or None if it has no special spelling."""
    if character in _ESCAPED:
        return _ESCAPED[character]
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
        if "α" <= character.lower() <= "ω":  # pdflatex has no Greek text
            return "$\\" + name.replace("amda", "ambda") + "$"
    if script := _SCRIPT.fullmatch(unicodedata.decomposition(character)):
        sign = "^" if script[1] == "super" else "_"
        plain = chr(int(script[2], 16)).replace("−", "-")
        return f"${{}}{sign}{{{plain}}}$"
    return None
