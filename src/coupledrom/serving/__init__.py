"""A surrogate behind HTTP: for UM-Bridge, for batches by name, and as a page."""
