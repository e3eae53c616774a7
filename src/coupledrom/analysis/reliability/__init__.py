"""The chance of failure, from a model of the limit state and runs that verify it."""
