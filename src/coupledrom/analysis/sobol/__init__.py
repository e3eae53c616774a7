"""Sobol' indices: bounds from gradients, and estimates by pick-freeze."""
