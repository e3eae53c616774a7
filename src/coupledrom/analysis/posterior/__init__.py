"""The posterior of the inputs, given observations."""
