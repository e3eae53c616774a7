"""A program with input and output files as a model."""

from coupledrom.executables.model import CommandModel

__all__ = ["CommandModel"]
