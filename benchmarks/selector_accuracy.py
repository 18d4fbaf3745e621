"""The tables and figure of docs/evidence.md.

python benchmarks/selector_accuracy.py [checkpoint]
"""

import sys
from pathlib import Path

import evidence
import pandas as pd

import dcpanel as dc
from dcpanel.datasets import data_file
from dcpanel.simulation.runner import MonteCarloResults

DRAWS = {"mtb": 500, "joint": 500, "pooled_lasso": 100, "entity_lasso": 20}
AXES = ["r", "phi", "T", "n"]


def run(design, checkpoint, draws=DRAWS):
    studies = (
        dc.monte_carlo(design, methods=method, draws=count, n_jobs=-1, checkpoint=checkpoint)
        for method, count in draws.items()
    )
    return pd.concat([study.tidy() for study in studies], ignore_index=True)


def show(name, table):
    evidence.publish(name, table.rename(index=str).reset_index(table.index.names[1:]))


def main(checkpoint):
    cells = run("paper", checkpoint)
    here = cells.pivot(index=AXES, columns="method", values="MCC")
    paper = pd.read_csv(data_file("published_mcc.csv"), index_col=AXES)
    table = here.loc[paper.index, list(DRAWS)].join(paper.add_suffix(" (paper)"))
    show("cells", table[sorted(table, key=lambda name: list(DRAWS).index(name.split()[0]))])
    margin = (here.joint - paper.max(axis=1)).min()
    print(
        f"joint: lowest MCC {here.joint.min():.4f}; least lead over the paper's best {margin:.4f}\n"
    )

    study = MonteCarloResults("", cells, AXES, draws=0, seed=0)
    show("MCC", study.mcc_summary())
    study.plot()[0].figure.savefig(Path(__file__).parents[1] / "docs" / "mcc.png", dpi=90)
    show(
        "measures",
        cells.groupby("method", sort=False)[["F1", "size", "TDR", "FDR", "TPR", "FPR"]].mean(),
    )

    unrelated = run("unrelated", checkpoint, DRAWS | {"mtb": 1000, "joint": 1000})
    show(
        "unrelated",
        unrelated.pivot(index=["rho", "r"], columns="method", values="any")[list(DRAWS)],
    )
    show(
        "noisy",
        run("noisy", checkpoint).pivot(index=["r", "T"], columns="method", values="MCC")[
            list(DRAWS)
        ],
    )


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
