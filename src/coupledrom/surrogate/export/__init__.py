"""A surrogate as a file that runs without this package. A file is kept only if it gives the surrogate's numbers."""
