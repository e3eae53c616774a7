"""Keeping a Trainer of ours from acting on a scheduler's variables and files, and from swallowing signals."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from coupledrom.sampling.group import Group

LIGHTNING_LOGGERS = ("lightning.pytorch", "lightning.pytorch.utilities.rank_zero", "lightning.fabric")
RESUME = "With a store, the same call resumes without repeating a run of the simulator."


class GroupEnvironment(LightningEnvironment):
    """The processes of `group`, which already run. Left to itself, a Trainer would ask SLURM."""

    def __init__(self, group: Group) -> None:
        super().__init__()
        self._group = group

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return self._group.size

    def global_rank(self) -> int:
        return self._group.rank

    def local_rank(self) -> int:
        return self._group.local_rank

    def node_rank(self) -> int:
        return self._group.rank // self._group.local_size

    def teardown(self) -> None:
        """Leave the variables of the launcher, one of which Lightning would delete."""


@contextmanager
def passing_on_signals(trainer: Trainer) -> Iterator[None]:
    """Let Ctrl-C and SIGTERM end a training as they end other code.

    Lightning turns both into an exit, the second with the status 0, and leaves Ctrl-C switched off.
    """
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            stop.__context__.add_note(RESUME)
            raise stop.__context__ from None
        if not trainer.received_sigterm:
            raise
    finally:
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)
    if trainer.received_sigterm:
        print(f"coupledrom: terminated. {RESUME}", file=sys.stderr)
        raise SystemExit(128 + signal.SIGTERM)
