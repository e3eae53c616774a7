"""The `coupledrom` command, its config, and the files that it reads and writes."""

from coupledrom.cli.app import main

__all__ = ["main"]
