"""Example data that need no download: a simulated panel, and three real data sets."""

from pathlib import Path

import pandas as pd

__all__ = [
    "SIMULATED_FORMULA",
    "crypto_assets",
    "french",
    "macrodata",
    "munnell",
    "simulated_panel",
    "simulated_proxies",
    "simulated_truth",
]

GROUPINGS = ["green", "stable", "defi"]  # in crypto_assets() and simulated_panel() alike
SIMULATED_FORMULA = (
    "r ~ L.r + ILQ + VLT"
    " + market(CMKT + CVLT + CSIZE + CMOM + SMKT + SVLT + BMKT + BVLT + GMKT + GVLT)"
    ' | instruments(VLM, VLT, lags=5, standardize="entity")'
)


def simulated_panel() -> pd.DataFrame:
    """Load 40 simulated assets by 156 weeks, with the source paper's columns.

    Returns
    -------
    DataFrame
        It has one row for each `asset` and `week`.

    Examples
    --------
    >>> dc.datasets.simulated_panel().shape
    (6240, 19)
    """
    return pd.read_csv(data_file("simulated_panel.csv"), parse_dates=["week"])


def simulated_proxies() -> pd.DataFrame:
    """Load 35 simulated indicators, of which three drive the panel's latent risk.

    Returns
    -------
    DataFrame
        It has one row for each month.

    Examples
    --------
    >>> dc.datasets.simulated_proxies().shape
    (36, 35)
    """
    frame = pd.read_csv(data_file("simulated_proxies.csv"), index_col="month")
    return frame.set_axis(pd.PeriodIndex(frame.index, freq="M"))


def simulated_truth() -> pd.DataFrame:
    """Load the simulated assets' true coefficients, on the regressors and on the three proxies.

    Returns
    -------
    DataFrame
        It has one row for each asset.

    Examples
    --------
    >>> list(dc.datasets.simulated_truth().columns[-4:])
    ['uncertainty_3', 'sentiment_2', 'attention_1', 'Intercept']
    """
    return pd.read_csv(data_file("simulated_truth.csv"), index_col="asset")


def crypto_assets() -> pd.DataFrame:
    """Load the source paper's 40 assets and their groups (Aslanidis et al., Table A1).

    Returns
    -------
    DataFrame
        It has one row for each asset.

    Examples
    --------
    >>> int(dc.datasets.crypto_assets().green.sum())
    15
    """
    return pd.read_csv(data_file("assets.csv"), index_col="asset")


def munnell() -> pd.DataFrame:
    """Load output and capital of 48 US states, 1970 to 1986 (Munnell 1990), from linearmodels.

    Returns
    -------
    DataFrame
        It has one row for each `STATE` and year `YR`.

    Examples
    --------
    >>> dc.datasets.munnell().STATE.nunique()
    48
    """
    from linearmodels.datasets import munnell as source

    return source.load()


def french() -> pd.DataFrame:
    """Load monthly returns of 30 US portfolios (Kenneth French's library), from linearmodels.

    Returns
    -------
    DataFrame
        It has one row for each `portfolio` and `month`, with the return `ret`, the `excess` return,
        the kind of `sort`, and the factors `MktRF`, `SMB`, `HML`, `Mom` and `RF`.

    Examples
    --------
    >>> dc.datasets.french().portfolio.nunique()
    30
    """
    from linearmodels.datasets import french as source

    wide = source.load().rename(columns={"dates": "month"})
    shared = ["month", "MktRF", "SMB", "HML", "Mom", "RF"]
    long = wide.melt(shared, var_name="portfolio", value_name="ret")
    sorts = long.portfolio.str.extract(r"S\d([VM])\d")[0].map({"V": "value", "M": "momentum"})
    long = long.assign(excess=long.ret - long.RF, sort=sorts.fillna("industry"))
    return long[["portfolio", "month", "ret", "excess", "sort", *shared[1:]]]


def macrodata() -> pd.DataFrame:
    """Load US macroeconomic series, 1959 to 2009, as statsmodels collected them.

    Returns
    -------
    DataFrame
        It has one row for each quarter.

    Examples
    --------
    >>> str(dc.datasets.macrodata().index[0])
    '1959Q1'
    """
    frame = pd.read_csv(data_file("macrodata.csv"), index_col="quarter")
    return frame.set_axis(pd.PeriodIndex(frame.index, freq="Q"))


def data_file(name: str) -> Path:
    """A file of `data/`, which lies inside an installed package and beside a checked-out one."""
    package = Path(__file__).parent
    installed = package / "data" / name
    return installed if installed.exists() else package.parent / "data" / name
