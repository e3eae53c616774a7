"""`learn`: the loop that samples, reduces, trains and audits until a tolerance is met or a budget is spent."""

from coupledrom.learning.driver import learn
from coupledrom.learning.study import Round, Study

__all__ = ["Round", "Study", "learn"]
