"""Formula-driven panel econometrics with latent common factors."""

from dcpanel import datasets
from dcpanel.errors import DcpanelError, DcpanelWarning
from dcpanel.model import fit
from dcpanel.prepare.align import align_factors, align_market, average_by_period
from dcpanel.prepare.describe import describe_panel
from dcpanel.prepare.measures import weekly_measures
from dcpanel.prepare.prices import suspect_ticks
from dcpanel.prepare.reader import read_table
from dcpanel.results.compare import compare
from dcpanel.results.selection import select_proxies
from dcpanel.simulation.runner import monte_carlo

__version__ = "0.1.0"

__all__ = [
    "DcpanelError",
    "DcpanelWarning",
    "align_factors",
    "align_market",
    "average_by_period",
    "compare",
    "datasets",
    "describe_panel",
    "fit",
    "monte_carlo",
    "read_table",
    "select_proxies",
    "suspect_ticks",
    "weekly_measures",
]
