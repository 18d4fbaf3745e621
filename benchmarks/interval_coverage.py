"""The tables of docs/inference.md: python benchmarks/interval_coverage.py [checkpoint]"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dcpanel as dc
from dcpanel.simulation.designs import STAGE1_FORMULA, STAGE1_SLOPES, stage1_design

DRAWS, POOLED_DRAWS = 1000, 300


def mean_group_table(checkpoint):
    cells = dc.monte_carlo("stage1", draws=DRAWS, n_jobs=-1, checkpoint=checkpoint).tidy()
    cells["design"] = [f"loading {row.loading}, N = {row.N}" for row in cells.itertuples()]
    both = cells.groupby(["term", "design"], sort=False).coverage
    table = both.agg(lambda pair: " / ".join(f"{value:.3f}" for value in pair)).unstack(sort=False)
    bias = cells.groupby("term", sort=False).bias.agg(lambda values: max(values, key=abs))
    return table.assign(**{"largest bias": bias.map("{:.3f}".format)})


def pooled_covers(seed, loading, time_effects):
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    panel = stage1_design(np.random.default_rng(seed), 200, 150, loading, spread=0).panel
    formula = STAGE1_FORMULA.replace(" + market(m1 + m2)", "") if time_effects else STAGE1_FORMULA
    res = dc.fit(
        formula, panel, entity="id", time="week", estimator="pooled", time_effects=time_effects
    )
    slopes = res.tidy().drop("Intercept")
    return pd.Series(STAGE1_SLOPES)[slopes.index].between(slopes.lower, slopes.upper)


def pooled_table():
    rows = {
        f"loading {loading}, {'time effects' if time_effects else 'market terms'}": pd.DataFrame(
            Parallel(-1)(
                delayed(pooled_covers)(s, loading, time_effects) for s in range(POOLED_DRAWS)
            )
        ).mean()
        for loading, time_effects in ((0, False), (1, False), (1, True))
    }
    return pd.DataFrame(rows).T[list(STAGE1_SLOPES)].map("{:.3f}".format).replace("nan", "")


if __name__ == "__main__":
    for table in (mean_group_table(sys.argv[1] if sys.argv[1:] else None), pooled_table()):
        print(table.to_markdown(tablefmt="github", disable_numparse=True), end="\n\n")
