"""Formula-driven panel econometrics with latent common factors."""

from dcpanel import datasets
from dcpanel.analyses.paths.event_study import event_study
from dcpanel.comparison.compare import compare, plot_coefficients
from dcpanel.comparison.hausman import hausman
from dcpanel.errors import DcpanelError, DcpanelWarning
from dcpanel.io.prices.align import align_factors, align_market, average_by_period
from dcpanel.io.prices.daily import suspect_ticks
from dcpanel.io.prices.measures import weekly_measures
from dcpanel.io.reader import read_table
from dcpanel.io.reshape import to_long
from dcpanel.model import fit
from dcpanel.pretests.describe import describe_panel
from dcpanel.pretests.relations import cointegration_test, granger_test
from dcpanel.pretests.variables import cd_test, cips_test, variable_tests
from dcpanel.simulation.runner import monte_carlo
from dcpanel.stage2.selection import select_proxies
from dcpanel.storage import _unpickle, load  # noqa: F401, pickles name the first
from dcpanel.version import __version__ as __version__

__all__ = [
    "DcpanelError",
    "DcpanelWarning",
    "align_factors",
    "align_market",
    "average_by_period",
    "cd_test",
    "cips_test",
    "cointegration_test",
    "compare",
    "datasets",
    "describe_panel",
    "event_study",
    "fit",
    "granger_test",
    "hausman",
    "load",
    "monte_carlo",
    "plot_coefficients",
    "read_table",
    "select_proxies",
    "suspect_ticks",
    "to_long",
    "variable_tests",
    "weekly_measures",
]
