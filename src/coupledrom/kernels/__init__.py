"""Gaussian process regression: a model of the values that is quick to fit and gives its own gradients."""
