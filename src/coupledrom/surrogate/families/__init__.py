"""The families of models, and which of them compete. A new one is a file here and a line in `FAMILIES`."""

from dataclasses import replace

from torch import nn

from coupledrom._arrays import as_choice
from coupledrom.surrogate.families.contract import Family
from coupledrom.surrogate.families.convolutional import Convolutional
from coupledrom.surrogate.families.coordinate import Coordinate
from coupledrom.surrogate.families.data import TrainingData
from coupledrom.surrogate.families.dense import Gated, Polynomial
from coupledrom.surrogate.families.gradient_kernel import GradientKernel
from coupledrom.surrogate.families.kernel import ValueKernel
from coupledrom.surrogate.families.operator import Operator
from coupledrom.surrogate.families.own import Own
from coupledrom.surrogate.families.recurrent import Recurrent
from coupledrom.surrogate.field_network import FieldNetwork

FAMILIES: tuple[Family, ...] = (
    Gated(),
    Polynomial(),
    Convolutional(),
    Operator(),
    Recurrent(),
    Coordinate(),
    ValueKernel(),
    GradientKernel(),
)
# What `network` takes beside a module, and the classes that a file may hold.
CHOICES = ("auto", *dict.fromkeys(family.name.split()[-1] for family in FAMILIES))
REGRESSORS = {regressor.kind: regressor for family in FAMILIES for regressor in family.regressors}


def named(network: str | nn.Module) -> list[Family]:
    """The families that the argument `network` allows."""
    if isinstance(network, nn.Module):
        return [Operator(module=network) if isinstance(network, FieldNetwork) else Own(module=network)]
    as_choice(network, CHOICES, "network, unless a module,")
    return [family for family in FAMILIES if network in ("auto", family.name.split()[-1])]


def contestants(data: TrainingData, families: list[Family], derivative_weight: float | None = None) -> list[Family]:
    """The variants of `families` that are worth a trial on `data`, all with `derivative_weight` if that is given."""
    if len(data.training.jacobians) == 0:
        if derivative_weight:
            raise ValueError("derivative_weight is given, but the samples have no derivatives.")
        derivative_weight = 0.0
    variants = [variant for family in families for variant in family.variants(data)]
    if derivative_weight is not None:
        # A model that is solved for has no loss to weigh.
        variants = [one for one in variants if not one.is_solved or one.derivative_weight == derivative_weight]
        variants = [replace(one, derivative_weight=derivative_weight) for one in variants]
    return list(dict.fromkeys(variants))
