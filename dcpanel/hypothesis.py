"""Hypotheses about coefficients, which patsy reads from text, and what tests return."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.engine.covariance.student import JointTest
from dcpanel.engine.dependence import (
    approximate_cd,
    cd_inflation,
    cd_statistic,
    corrected_cd,
    has_many_pairs,
    weighted_cd,
)
from dcpanel.engine.zero_test import TRatios
from dcpanel.errors import DcpanelError
from dcpanel.panel.meaning.estimands import Estimand
from dcpanel.report.cells import Cell, Number
from dcpanel.report.table import Table, Tabular, frame_table
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding
from dcpanel.support.validation import check_choice, check_count
from dcpanel.support.wording import counted, listed, listing, split_outside_brackets

APPROXIMATE = " (approx.)"  # ends the name of a test that was not computed exactly


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of one test. It prints as a sentence.

    Attributes
    ----------
    name, null
        The test's name and its null hypothesis, in words.
    stat, pval
        The statistic and its p-value. A small p-value speaks against the null.
    df, symbol
        The degrees of freedom of a chi-squared statistic. Any other statistic has None for `df`,
        and prints under the name `symbol`.
    df_denom
        If it is finite, the p-value of that statistic is from an F distribution with `df` and
        `df_denom` degrees of freedom.
    reason
        None, or why the test cannot be computed. Then `stat` and `pval` are NaN.

    Examples
    --------
    >>> states = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
    >>> states.cd_test().null
    'the errors are uncorrelated across entities'
    """

    name: str
    null: str
    stat: float = math.nan
    df: int | None = None
    pval: float = math.nan
    reason: str | None = None
    symbol: str = "z"  # of a statistic without df
    df_denom: float = field(default=math.inf, kw_only=True)
    _f_stat: float = field(default=math.nan, kw_only=True)
    _is_rough: bool = field(default=False, kw_only=True)  # if it was not computed exactly

    def __repr__(self) -> str:
        return str(Statement.of(self))


@dataclass(frozen=True, repr=False)
class BootstrapTest(Tabular, HypothesisTest):
    """A test with several statistics, of which `stat` and `pval` are the main one's.

    Attributes
    ----------
    name, null, stat, df, df_denom, pval, reason, symbol
        As in `HypothesisTest`.

    See Also
    --------
    tidy : Get all the statistics.
    """

    _statistics: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)
    _facts: Mapping[str, str] = field(default_factory=dict, compare=False)
    _notes: Sequence[Finding] = field(default=(), compare=False)

    @classmethod
    def of(
        cls,
        name: str,
        null: str,
        statistics: pd.DataFrame,
        main: str,
        facts: Mapping[str, str],
        notes: Iterable[Finding],
    ) -> BootstrapTest:
        stat, pval = map(float, statistics.loc[main])
        return cls(name, null, stat, None, pval, None, main, statistics, facts, tuple(notes))

    def tidy(self) -> pd.DataFrame:
        """Give all the test's statistics.

        Returns
        -------
        DataFrame
            Each row has one statistic's `stat` and `pval`.
        """
        return self._statistics.copy()

    def _table(self) -> Table:
        legend = (
            f"H0: {self.null}. The p-values are from a bootstrap that allows for common factors."
        )
        rows: list[list[Cell]] = [
            [name, Number(stat, decimals=3), Number(pval, "probability")]
            for name, stat, pval in self._statistics.itertuples()
        ]
        facts, header = list(self._facts.items()), ["", "Statistic", "p-value"]
        return Table(
            self.name, header, rows, self.tidy(), facts=facts, notes=[legend, *self._notes]
        )


@dataclass(frozen=True)
class Statement:
    """A test's name and its outcome, which print as one sentence or as two cells of a table."""

    name: str
    outcome: str

    @classmethod
    def of(cls, test: HypothesisTest) -> Statement:
        if test.reason:
            return cls(test.name, f"not available. {test.reason}")
        distribution = test.symbol if test.df is None else f"chi2({test.df})"
        stat = test.stat
        if test.df and math.isfinite(test.df_denom):
            distribution, stat = f"F({test.df}, {round(test.df_denom, 1):g})", test._f_stat
        figures = f"{distribution} = {stat:.3f}, p = {test.pval:.3f}"
        return cls(test.name, f"{figures} (H0: {test.null})")

    def __str__(self) -> str:
        return f"{self.name}: {self.outcome}"


@dataclass(frozen=True, repr=False)
class EntityTests(Tabular):
    """One test for each entity.

    Attributes
    ----------
    name, null
        The test's name and its null hypothesis, in words.
    stat, df, pval
        Series by entity, or frames of entities by terms where each term has its own test. `df` is
        None in the test of stability.
    overview
        A frame that sums up the tests over the panel.
    reason
        None, or why some of the tests are NaN.
    modulus
        In the test of stability, the size of each entity's largest root.

    See Also
    --------
    tidy : Get all the tests as one frame.
    """

    name: str
    null: str
    stat: Any
    df: Any
    pval: Any
    overview: pd.DataFrame
    reason: str | None = None
    modulus: pd.Series | None = None  # of the largest root, in the test of stability
    _finding: Finding | None = None  # `reason`, with its remedy apart

    def tidy(self) -> pd.DataFrame:
        """Give all the tests as one frame.

        Returns
        -------
        DataFrame
            Each row has one test's `stat`, `df` and `pval`.
        """
        parts = {"stat": self.stat, "df": self.df, "pval": self.pval}
        if isinstance(self.stat, pd.DataFrame):
            parts = {name: part.stack(future_stack=True) for name, part in parts.items()}
        return pd.DataFrame(parts)

    def _table(self) -> Table:
        notes: list[Finding | str] = [f"H0: {self.null}."]
        if self.reason:
            notes.append(self._finding or self.reason)
        return frame_table(self.name, self.overview, notes=notes)


def figures_of(test: JointTest) -> dict[str, Any]:
    """The fields of a `HypothesisTest` for a joint test."""
    if test.is_largest:
        return {"stat": test.stat, "pval": test.pval, "symbol": "largest |t|"}
    of_f = {"df_denom": test.spare, "_f_stat": test.f_stat}
    return {"stat": test.stat, "pval": test.pval, "df": test.restrictions, **of_f}


def check_cd_options(kind: str | None, factors: int | None) -> None:
    check_choice("kind", kind, (None, "plain", "weighted", "star"))
    if factors is not None:
        check_count("factors", factors, minimum=1)
        if kind != "star":
            raise DcpanelError('factors is for kind="star", which removes them. Set that too.')


def cd_test(
    series: FloatArray,
    kind: str = "plain",
    factors: int | None = None,
    used: int = 0,
    exact: bool = True,
    published: bool = True,
) -> HypothesisTest:
    """`used` is the number of coefficients per entity, if `series` are residuals.

    Unless it is as `published`, the p-value allows for persistent and volatile series.
    """
    null = "the errors are uncorrelated across entities"
    approximate = not exact and has_many_pairs(series)
    if kind == "plain":
        name, stat = "Pesaran's CD", (approximate_cd if approximate else cd_statistic)(series)
    elif kind == "weighted":
        name, stat = "Weighted CD (Juodis and Reese)", weighted_cd(series, used, approximate)
    else:
        name, stat = "CD* (Pesaran and Xie)", cd_statistic(series)
        if not np.isnan(stat):
            try:
                stat, count = corrected_cd(series, factors)
            except DcpanelError as error:
                return HypothesisTest(name, null, reason=str(error))
            name += f" after {counted(count, 'factor')}"
    name += APPROXIMATE if approximate else ""
    if np.isnan(stat):
        reason = "No two entities share three periods over which both vary."
        return HypothesisTest(name, null, reason=reason)
    # The weighted statistic has allowed already for what the coefficients add to its variance.
    allowed = 1 - used / series.shape[1] * (kind == "weighted")
    variance = 1.0 if published else max(cd_inflation(series) * allowed, 1)
    pval = float(2 * special.ndtr(-abs(stat) / variance**0.5))
    symbol = "z" if published else "CD"
    return HypothesisTest(name, null, stat, None, pval, symbol=symbol, _is_rough=approximate)


def zero_test(ratios: TRatios, term: str) -> HypothesisTest:
    null = f"every entity's coefficient on {term} is zero"
    if not ratios.tested.any():
        reason = "No entity has both an estimate of it and residuals to judge it by."
        return HypothesisTest("Zero test", null, reason=reason)
    name = f"Zero test on {counted(ratios.tested.sum(), 'entity')}"
    return HypothesisTest(name, null, ratios.total, None, ratios.pvalue, symbol="sum of squared t")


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
