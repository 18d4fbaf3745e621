"""Both stages on the simulated panel, with the estimates beside the truth."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from dcpanel import datasets
from dcpanel.model import fit
from dcpanel.report.table import Table, frame_table

INTRODUCTION = """\
Simulated data: every number and asset name is invented.

We follow 40 crypto assets over 156 weeks. Stage 1 relates an asset's return (r)
to its last return (L.r), its illiquidity (ILQ), its volatility (VLT) and ten
market series. An unobserved factor moves all the assets at once, so Stage 1
removes it from the instruments, which are volume (VLM) and volatility. Stage 2
then searches 35 monthly indicators for those that track the factor.

docs/summary.md explains every line below. The formula is:
"""


class Demo:
    def __init__(self) -> None:
        panel = datasets.simulated_panel()
        self.main = fit(datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
        self.wide = self.main.economy_wide(datasets.simulated_proxies())

    def tables(self) -> Iterator[Table]:
        yield self.main.summary()
        yield self.main.mean_group("stable").summary()
        yield self.wide.summary()
        yield self.against_truth()

    def against_truth(self) -> Table:
        truth = datasets.simulated_truth().mean().drop("Intercept")
        estimates = pd.concat([self.main.tidy(), self.wide.tidy()]).drop("Intercept")
        drivers = truth.index.difference(self.main.params.index)
        terms = truth.index.union(estimates.index, sort=False)
        frame = estimates.reindex(terms)[["estimate", "std_error", "lower", "upper"]]
        frame.insert(0, "truth", truth.reindex(terms, fill_value=0.0))
        notes = [
            "The truth is the mean of the 40 simulated assets' coefficients.",
            f"Proxies that drive the latent risk: {', '.join(drivers)}.",
            f"Proxies that Stage 2 selected: {', '.join(sorted(self.wide.selected))}.",
        ]
        title = "Simulated data: estimates and 95% intervals beside the truth"
        return frame_table(title, frame, notes=notes).styled(digits=3)
