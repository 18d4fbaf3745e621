"""What `fit` returns: Stage 1's results, with everything that estimates again."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from dcpanel.estimators.base import Estimator
from dcpanel.estimators.table import make_estimator
from dcpanel.findings import Finding
from dcpanel.formula.parser import parse_formula
from dcpanel.io.frames import as_frame
from dcpanel.panel.functions import caller_scope
from dcpanel.report.page import write_page
from dcpanel.report.table import Table
from dcpanel.results.base import Result
from dcpanel.results.checks import Check, check_table, failures
from dcpanel.results.estimation import Estimation
from dcpanel.results.sections import fit_sections
from dcpanel.results.stage1 import PanelResults
from dcpanel.results.stage2 import EconomyWideResults
from dcpanel.stage2.economy_wide import economy_wide
from dcpanel.storage.kinds import stored


@stored("stage 1")
class FitResults(PanelResults):
    """What `fit` returns, for every estimator.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> res.nobs, res.n_entities, res.n_instruments
    (6040, 40, 32)
    >>> res.entity_params.shape
    (40, 14)
    """

    def __init__(
        self,
        estimation: Estimation,
        estimator: str,
        options: Mapping[str, Any],
        findings: Iterable[Finding],
    ) -> None:
        self.estimator, self._options = estimator, dict(options)
        account = self._method.account(estimation)
        if self._method.preset != "paper":
            account = replace(account, settings={"Preset": self._method.preset, **account.settings})
        super().__init__(estimation, account, findings)

    def check(self, **options: Any) -> Table:
        """Can these numbers be trusted? One row per check, the failed ones first.

        A failed row gives its figure and a remedy. `tidy()` has the columns `check`, `term`,
        `passed`, `finding` and `remedy`. `options` are those of `Table`. The checks refit the
        model a few times, once, when they or a table of the results are first asked for.
        """
        return check_table(self._checks, "Stage 1").styled(**options)

    def economy_wide(
        self,
        proxies: Any,
        *,
        candidates: str | Sequence[Hashable] | None = None,
        method: str | None = None,
        aggregate: str = "mean",
        time: Hashable | None = None,
        net_of_market: bool | None = None,
        **options: Any,
    ) -> EconomyWideResults:
        """Stage 2: find the proxies behind the residuals' common component.

        Parameters
        ----------
        proxies
            A frame or file with dates or periods as its index or in a column.
        candidates
            Column names, or a formula such as `"log(gepu) + D.umcsent"`. All numeric
            columns by default.
        method
            "mtb", "joint", "pooled_lasso", "entity_lasso", or "fixed" to use all the
            candidates without selection. By default "mtb", or "joint" after `preset="robust"`.
        aggregate
            "mean" or "median": how periods of the panel become periods of the proxies.
        time
            The column of dates, if there are several.
        net_of_market
            Take the market terms out of the candidates, as Stage 1 took them out of the
            residuals. Otherwise the exposures to slow series are too small. By default only
            after `preset="robust"`.
        **options
            `forced`, and the options of the method: see `select_proxies`.
        """
        robust = self._method.preset == "robust"
        return economy_wide(
            self._estimation,
            as_frame(proxies, "proxies"),
            candidates=candidates,
            method=("joint" if robust else "mtb") if method is None else method,
            aggregate=aggregate,
            time=time,
            net_of_market=robust if net_of_market is None else net_of_market,
            options=options,
            scope=caller_scope(),
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        by: Any = None,
        wide: EconomyWideResults | None = None,
    ) -> Path:
        """Write one self-contained HTML page with tables, plots, diagnostics and warnings."""
        return write_page(path, self.formula, fit_sections(self, by, wide))

    @classmethod
    def __from_stored__(cls, **fields: Any) -> Result:
        """The code that `predict` would run must be the formula that the result shows."""
        problem = fields["_estimation"].problem
        if parse_formula(fields["formula"], problem.learned.weights is not None) != problem.formula:
            raise ValueError("its terms are not those of its formula")
        return super().__from_stored__(**fields)

    @cached_property
    def _method(self) -> Estimator:
        return make_estimator(self.estimator, self._options)

    @cached_property
    def _checks(self) -> list[Check]:
        return list(self._method.checks(self._estimation))

    def _cautions(self) -> list[Finding]:
        return list(dict.fromkeys([*super()._cautions(), *failures(self._checks)]))
