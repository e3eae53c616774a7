"""`learn`: the loop that samples, reduces, trains and audits until a tolerance is met or a budget is spent."""

from coupledrom.learning.asked import Runs
from coupledrom.learning.driver import learn
from coupledrom.learning.learner import Learner
from coupledrom.learning.study import Round, Study

__all__ = ["Learner", "Round", "Runs", "Study", "learn"]
