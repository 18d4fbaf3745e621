"""From daily files to a paper's PDF: python study.py DIR, with DIR as for `dcpanel replicate`."""

import subprocess
import sys
from pathlib import Path

import dcpanel as dc

raw, groups, key = Path(sys.argv[1], "crypto"), ["green", "stable", "defi"], ["VLT", "CMKT", "CVLT"]
factors = dc.read_table(raw / "ltw_factors.csv").rename(columns=str.upper)
prices, caps = raw / "prices_daily.csv", raw / "market_cap_daily.csv"
panel = dc.weekly_measures(prices, market_cap=caps, calendar=factors).query("week >= '2020'")
panel = panel.join(dc.align_factors(factors, panel.week), on="week")
panel = panel.join(dc.datasets.crypto_assets()[groups], on="asset")
formula = "r ~ L.r + VLT + market(CMKT + CVLT + CSIZE + CMOM) | instruments(log(VLM), VLT, lags=2)"
res = dc.fit(formula, panel, entity="asset", time="week")
res.mean_group(groups).to_latex("a.tex", caption="Exposures", math={"L.r": "r_{t-1}"}, decimals=3)
varied = res.sensitivity(lags=[1, 5], factors=range(4), estimator=["pooled", "cce"])
varied.to_latex("b.tex", caption="Robustness", keep=key, decimals=3)
res.rolling(78, step=4).plot(key)[0].figure.savefig("c.pdf")
Path("study.tex").write_text(r"""\documentclass{article}\usepackage{booktabs,graphicx}
\begin{document}\input{a}\input{b}\begin{figure}\includegraphics[width=\linewidth]{c}
\caption{Exposures on moving windows of 78 weeks}\end{figure}\end{document}""")
subprocess.run(["pdflatex", "-interaction=batchmode", "study.tex"], check=True)
