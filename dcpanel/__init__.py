"""Formula-driven panel econometrics with latent common factors."""

from dcpanel import datasets
from dcpanel.errors import DcpanelError, DcpanelWarning
from dcpanel.model import fit
from dcpanel.results.selection import select_proxies
from dcpanel.simulation.runner import monte_carlo

__version__ = "0.1.0"

__all__ = ["DcpanelError", "DcpanelWarning", "datasets", "fit", "monte_carlo", "select_proxies"]
