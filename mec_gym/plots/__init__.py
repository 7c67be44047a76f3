"""Draw curves for a paper, the energy-delay frontier, and the charts of reports. matplotlib loads on first use."""

from mec_gym.plots.curves import plot_curve

__all__ = ["plot_curve"]
