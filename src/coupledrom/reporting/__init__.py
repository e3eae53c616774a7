"""Figures, each of which takes and returns matplotlib axes, and the HTML report."""

from coupledrom.reporting.analyses import plot_posterior, plot_sensors, plot_sobol
from coupledrom.reporting.bases import plot_modes, plot_rank_bounds, plot_spectra, plot_stability, plot_summary
from coupledrom.reporting.fits import plot_prediction, plot_training

__all__ = [
    "plot_modes",
    "plot_posterior",
    "plot_prediction",
    "plot_rank_bounds",
    "plot_sensors",
    "plot_sobol",
    "plot_spectra",
    "plot_stability",
    "plot_summary",
    "plot_training",
]
