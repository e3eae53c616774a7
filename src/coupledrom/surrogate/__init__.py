"""The surrogate as a plain module, its file format, and its export. Nothing here imports Lightning."""

from coupledrom.surrogate.auditing import audit
from coupledrom.surrogate.field_network import FieldNetwork
from coupledrom.surrogate.file import load
from coupledrom.surrogate.jacobian import FactoredJacobian
from coupledrom.surrogate.model import Surrogate
from coupledrom.surrogate.report import FitReport, Shares

__all__ = ["FactoredJacobian", "FieldNetwork", "FitReport", "Shares", "Surrogate", "audit", "load"]
