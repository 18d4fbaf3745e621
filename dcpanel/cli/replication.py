"""The source paper's tables from daily files, each beside the published figures."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.comparison.compare import marked_cautions
from dcpanel.datasets import GROUPINGS, crypto_assets, data_file
from dcpanel.errors import DataError
from dcpanel.fitted import FitResults
from dcpanel.io.prices.align import align_factors, align_market
from dcpanel.io.prices.measures import weekly_measures
from dcpanel.io.reader import read_table
from dcpanel.model import fit
from dcpanel.pretests.describe import describe_panel
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import side_by_side
from dcpanel.report.table import Table, frame_table
from dcpanel.results.estimates import Estimates
from dcpanel.results.group_estimates import GroupEstimates
from dcpanel.support.wording import listing

FORMULA = (
    "r ~ L.r + ILQ + VLT"
    " + market(CMKT + CVLT + CSIZE + CMOM + SMKT + SVLT + BMKT + BVLT + GMKT + GVLT)"
    " | instruments(VLM, VLT, lags=5)"
)
_FILES = {
    "prices": "crypto/prices_daily.csv",
    "caps": "crypto/market_cap_daily.csv",
    "markets": "crypto/markets_daily.csv",
    "factors": "crypto/ltw_factors.csv",
    "proxies": "macro/proxies_monthly.csv",
}
_MARKETS = {
    "nasdaq": "SMKT",
    "vix": "SVLT",
    "ief": "BMKT",
    "move": "BVLT",
    "gold": "GMKT",
    "gvz": "GVLT",
}
_FACTORS = {"cmkt": "CMKT", "csize": "CSIZE", "cmom": "CMOM"}
_NINE_PROXIES = {
    "bw_sent": "Sent",
    "wui": "WUI",
    "umcsent": "ConsSent",
    "emv_policy": "PN",
    "ucry_price": "UCRY Price",
    "ucry_policy": "UCRY Policy",
    "cpu": "ClimPolicyU",
    "gepu": "GEPU",
    "gtrends_btc": "GTC",
}
_FIRST_WEEK = "2020-01-06"
_END_OF_QE = "2022-03-21"  # quantitative easing
_LAST_WEEK = "2022-12-26"
_RECLASSIFIED = ["DAI", "USDC", "USDT"]
_ONE_TAILED = 1.645  # the normal critical value at 5%
_MOST_NAMED = 20
_ILQ_NOTE = "The paper's ILQ is on another, unstated scale."


class Replication:
    """Reads the five input files of `folder`, and fits the paper's main model."""

    def __init__(self, folder: str | Path) -> None:
        paths = {name: Path(folder, file) for name, file in _FILES.items()}
        absent = [_FILES[name] for name, path in paths.items() if not path.is_file()]
        if absent:
            raise DataError(
                f"{folder} lacks {listing(absent)}. docs/replication.md says what each file "
                "holds and where to download it."
            )
        self.inputs = {name: read_table(path) for name, path in paths.items()}
        self.panel = self.build_panel()
        self.main = _fit(self.panel)
        self.robust = _fit(self.panel, preset="robust")
        self.wide = self.main.economy_wide(self.inputs["proxies"])

    def build_panel(self, **options: Any) -> pd.DataFrame:
        panel = weekly_measures(self.inputs["prices"], market_cap=self.inputs["caps"], **options)
        panel = panel[panel.week.between(_FIRST_WEEK, _LAST_WEEK)].reset_index(drop=True)
        if panel.empty:
            raise DataError(
                f"The prices have no week from {_FIRST_WEEK} to {_LAST_WEEK}. "
                f"Check the dates in {_FILES['prices']}."
            )
        markets = self.inputs["markets"].rename(columns=_MARKETS)
        markets = align_market(markets, panel.week, returns=["SMKT", "BMKT", "GMKT"])
        factors = align_factors(
            self.inputs["factors"].rename(columns=_FACTORS), panel.week, look_ahead=True
        )
        panel = panel.join(markets, on="week").join(factors, on="week")
        return panel.join(crypto_assets()[GROUPINGS], on="asset")

    def tables(self) -> Iterator[Table]:
        yield self._table1()
        groups = self.main.mean_group(GROUPINGS)
        yield _beside_paper(
            "Table 2: exposures to idiosyncratic and market risk", 2, _each(groups), groups
        )
        yield self._robust()
        yield from self._table3()
        yield self._table4()
        yield self._split()
        yield self._experiment()
        yield self._volatilities()
        yield self._factor_weeks()

    def _table1(self) -> Table:
        paper = pd.read_csv(data_file("published_statistics.csv"), index_col=0, dtype=str)
        here = describe_panel(self.panel, list(paper.index), entity="asset")[paper.columns]
        rows: list[Any] = []
        for name, printed in paper.iterrows():
            rows.append([name, *map(Number, here.loc[name].round(12))])
            rows.append(["paper", *map(_as_published, printed)])
        frame = pd.concat({"here": here, "paper": paper.astype(float)}, names=["source"])
        notes = ["Overall, within and between are standard deviations.", _ILQ_NOTE]
        table = Table("Table 1: summary statistics", ["", *paper.columns], rows, frame, notes=notes)
        return table.styled(digits=3)

    def verdict(self) -> list[str]:
        """Which of the paper's Stage 1 findings hold here, by its method and by the robust one."""
        published = _published(2).query("column == 'All'").set_index("term")
        claims = published.estimate[(published.estimate / published.std_error).abs() > _ONE_TAILED]

        def holding(res: Estimates) -> list[str]:
            return [
                t for t, value in claims.items() if res.tstats[t] * np.sign(value) > _ONE_TAILED
            ]

        def named(terms: list[str]) -> str:
            return listing(terms, _MOST_NAMED) or "none"

        def differing(grouping: str) -> str:
            groups = self.robust.mean_group(grouping)
            sizes = groups.params.abs()
            tests = groups.differences.droplevel(0)
            more = grouping != "stable"  # the direction that the paper finds
            agrees = (sizes[grouping] > sizes[f"non-{grouping}"]) == more
            terms = [t for t in claims.index if agrees[t] and abs(tests.z[t]) > _ONE_TAILED]
            return (
                f"The paper finds {grouping} assets {'more' if more else 'less'} exposed. With the "
                f"robust preset, that holds for: {named(terms)}."
            )

        same, robust = holding(self.main), holding(self.robust)
        lost = [term for term in claims.index if term not in robust]
        robust_proxies = self.robust.economy_wide(self.inputs["proxies"]).selected
        return [
            f"The paper finds {len(claims)} mean exposures significant (one-tailed, 5%). With "
            f"its method, these have the same sign and are significant here: {named(same)}.",
            f"These survive the robust preset: {named(robust)}. These do not: {named(lost)}.",
            *map(differing, GROUPINGS),
            f"In Stage 2 the paper selects 9 proxies. Here its method selects "
            f"{named(self.wide.selected)}, and the robust preset selects {named(robust_proxies)}.",
        ]

    def _robust(self) -> Table:
        fits = {"All": self.main, "robust": self.robust}
        return _beside_paper(
            "The robust preset beside the paper", 2, fits, None, " ".join(self.verdict())
        )

    def _table3(self) -> Iterator[Table]:
        selection = (
            "The paper's component has 43% of the variance, and MTB selects 9 of its 35 "
            "candidates, with an R-squared of 0.69."
        )
        summary = self.wide.summary()
        yield replace(summary, notes=[*summary.notes, selection])
        yield self.wide.mean_group(GROUPINGS, tails=1).summary()

        proxies = self.inputs["proxies"].rename(columns=_NINE_PROXIES)
        names = list(_NINE_PROXIES.values())
        levels = self.main.economy_wide(proxies, candidates=names, method="fixed")
        logged = proxies.copy()
        for name in names:
            if name in proxies and name != "Sent":
                logged[name] = np.log(proxies[name].where(proxies[name] > 0))
        logs = self.main.economy_wide(logged, candidates=names, method="fixed")
        groups = logs.mean_group(GROUPINGS)
        note = (
            "The paper does not say how it transforms the proxies. The size of its coefficients "
            "points to logs, so here all but Sent are in logs; the last column has them in levels. "
            f"R-squared of the component: {logs.rsquared:.2f} in logs, "
            f"{levels.rsquared:.2f} in levels."
        )
        fits = {**_each(groups), "All, levels": levels}
        yield _beside_paper("Table 3: exposures to the paper's nine proxies", 3, fits, groups, note)

    def _table4(self) -> Table:
        defi = crypto_assets().defi.rename("defi v2")
        regrouped = self.main.mean_group(defi.mask(defi.index.isin(_RECLASSIFIED), 0))
        fits = {
            "All": self.main,
            "QE period": _fit(self.panel, subset=self.panel.week <= _END_OF_QE),
            "defi v2": regrouped["defi v2"],
            "non-defi v2": regrouped["non-defi v2"],
            "one lag": _fit(self.panel, FORMULA.replace("lags=5", "lags=1")),
            "with VLM": _fit(self.panel, FORMULA.replace(" | ", " + VLM | ")),
        }
        note = (
            f"The period of quantitative easing (QE) ends on {_END_OF_QE}. "
            f"In defi v2, {listing(_RECLASSIFIED)} count as non-defi."
        )
        return _beside_paper("Table 4: robustness", 4, fits, None, note)

    def _split(self) -> Table:
        """The paper compares its two samples by eye. This tests the difference."""
        later = self.panel.week[self.panel.week > _END_OF_QE].min()
        table = self.robust.break_test(at=later).summary()
        return replace(table, title="Did the exposures change after QE? (robust preset)")

    def _experiment(self) -> Table:
        shares = self.main.response_shares(["VLT", "ILQ", "CVLT", "CSIZE"], by="green")
        frame = shares.loc[["green", "non-green"], ["idiosyncratic", "market"]]
        frame = frame.assign(**{"market (paper)": [0.61, 0.19]})
        title = "Footnote 12: shares of the response to a 10% rise in VLT, ILQ, CVLT and CSIZE"
        return frame_table(title, frame).styled(digits=2)

    def _volatilities(self) -> Table:
        names = {
            "Parkinson": "parkinson",
            "Rogers-Satchell": "rogers_satchell",
            "Yang-Zhang": "yang_zhang",
        }
        fits = {
            "All": self.main,
            **{label: _fit(self.build_panel(volatility=name)) for label, name in names.items()},
        }
        note = (
            "The column All uses the Garman-Klass measure. The paper gives no figures for the "
            "other measures, and says that the outcomes are broadly similar."
        )
        return _beside_paper("Alternative volatility measures", 2, fits, None, note)

    def _factor_weeks(self) -> Table:
        panel = self.build_panel(calendar=self.inputs["factors"])
        fits = {
            "All": self.main,
            "factor weeks": _fit(panel),
            "factor weeks, robust": _fit(panel, preset="robust"),
        }
        note = (
            "In the column All, weeks end on Monday. The factor file counts its weeks from "
            "1 January."
        )
        return _beside_paper("Weeks on the factor file's calendar", 2, fits, None, note)


def _fit(
    panel: pd.DataFrame, formula: str = FORMULA, preset: str = "paper", **options: Any
) -> FitResults:
    return fit(formula, panel, entity="asset", time="week", preset=preset, **options)


def _published(number: int) -> pd.DataFrame:
    return pd.read_csv(data_file("published_estimates.csv")).query(f"table == {number}")


def _as_published(figure: str) -> Number:
    """A figure with just the decimals that the paper prints."""
    _, _, decimals = figure.partition(".")
    return Number(float(figure), decimals=len(decimals))


def _each(groups: GroupEstimates) -> dict[str, Estimates]:
    return {label: groups[label] for label in groups.params.columns}


def _beside_paper(
    title: str,
    number: int,
    fits: Mapping[str, Estimates],
    groups: GroupEstimates | None,
    note: str = "",
) -> Table:
    published = _published(number)
    terms = list(published.term.unique())
    by_group = None if groups is None else groups.tidy().set_index(["group", "term"])
    columns, families = {}, []
    for label, estimates in fits.items():
        if by_group is not None and label in by_group.index:
            columns[label] = by_group.loc[label]
        else:
            columns[label] = estimates.tidy()
        families.append(label)
        paper = published[published.column == label].set_index("term")[["estimate", "std_error"]]
        if len(paper):
            columns[f"{label} (paper)"] = paper.assign(pvalue=np.nan, decimals=3)
            families.append(label)
    footer: list[list[Cell]] = [
        ["N", *(Number(fits[c].n_entities, "count") if c in fits else "" for c in columns)],
        ["NT", *(Number(fits[c].nobs, "count") if c in fits else "" for c in columns)],
    ]
    notes: list[Any] = [note] if note else []
    if "ILQ" in terms:
        notes.append(_ILQ_NOTE)
    if groups is None:
        (heading, *marks), cautions = marked_cautions(fits)
        by_fit = dict(zip(fits, marks, strict=True))
        footer.append([heading, *(by_fit.get(column, "") for column in columns)])
    notes += cautions if groups is None else groups._footnotes()
    table = side_by_side(
        title, columns, terms, "column", footer=footer, families=families, notes=notes
    )
    return table.styled(tails=1)
