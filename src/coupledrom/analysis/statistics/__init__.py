"""Means, deviations and quantiles, from a surrogate and runs that remove its bias."""
