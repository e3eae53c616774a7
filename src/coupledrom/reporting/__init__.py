"""Figures, each of which takes and returns matplotlib axes, and the HTML report."""

from coupledrom.reporting.analyses import plot_posterior, plot_predictive, plot_sensors, plot_sobol
from coupledrom.reporting.bases import plot_modes, plot_rank_bounds, plot_spectra, plot_stability, plot_summary
from coupledrom.reporting.estimates import plot_failure, plot_statistics
from coupledrom.reporting.fits import plot_training
from coupledrom.reporting.predictions import plot_output_errors, plot_parity, plot_prediction

__all__ = [
    "plot_failure",
    "plot_modes",
    "plot_output_errors",
    "plot_parity",
    "plot_posterior",
    "plot_prediction",
    "plot_predictive",
    "plot_rank_bounds",
    "plot_sensors",
    "plot_sobol",
    "plot_spectra",
    "plot_stability",
    "plot_statistics",
    "plot_summary",
    "plot_training",
]
