"""The paper's standard errors against two-way ones, under its other settings.

python benchmarks/interval_coverage.py [checkpoint]
"""

import sys

import evidence

import dcpanel as dc

DRAWS = {"stage1": evidence.draws(500), "pooled": evidence.draws(300)}


def coverage_table(design, checkpoint):
    cells = dc.monte_carlo(design, draws=DRAWS[design], n_jobs=-1, checkpoint=checkpoint).tidy()
    cells["design"] = [f"loading {row.loading}, N = {row.N}" for row in cells.itertuples()]
    both = cells.groupby(["term", "design"], sort=False).coverage
    table = both.agg(lambda pair: " / ".join(f"{value:.3f}" for value in pair)).unstack(sort=False)
    bias = cells.groupby("term", sort=False).bias.agg(lambda values: max(values, key=abs))
    return table.assign(**{"largest bias": bias.map("{:.3f}".format)})


if __name__ == "__main__":
    for design in DRAWS:
        table = coverage_table(design, sys.argv[1] if sys.argv[1:] else None)
        evidence.publish(f"two-way, {design}", table)
