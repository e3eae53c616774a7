"""The commands and their arguments. Each imports what it needs only when it runs."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from coupledrom import __version__
from coupledrom._warnings import ReliabilityWarning
from coupledrom.cli.parsing import Parser, add_config_arguments, dump_config, parse_config

# For each command, the module with the function of its name, and what it does.
COMMANDS = {
    "init": ("starter", "Write a starter config and model file."),
    "run": ("stages", "The whole job: learn, or with a reduce section the three stages. Then the report."),
    "learn": ("stages", "Sample, reduce, train and audit in rounds, to a tolerance or within a budget."),
    "ask": ("asking", "Hand out the next runs of a study, to be made elsewhere."),
    "tell": ("asking", "Take the results of such runs, from a file or from their folders."),
    "sample": ("stages", "Run the simulator, and keep the values in the store."),
    "reduce": ("stages", "Find the subspaces and their bounds."),
    "fit": ("stages", "Train the surrogate on the saved reduction."),
    "predict": ("deployment", "Apply a surrogate to a file of inputs."),
    "export": ("deployment", "Write a surrogate as C (.c), an FMU (.fmu), ONNX (.onnx) or torch.export (.pt2)."),
    "serve": ("deployment", "Offer a surrogate over HTTP: to UM-Bridge's clients, as JSON, and on a page."),
    "propagate": ("estimates", "Find the mean, the deviation and quantiles of the outputs, with intervals."),
    "failure": ("estimates", "Estimate the probability of failure, with an interval."),
    "sensors": ("analyses", "Choose where to put sensors."),
    "sobol": ("analyses", "Bound the Sobol' indices of the inputs."),
    "infer": ("analyses", "Sample the posterior of the inputs, given observations."),
    "report": ("deployment", "Rebuild report.html from the files of a run."),
}
_WITH_CONFIG = ("stages", "analyses", "asking", "estimates")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`. Bad input prints one message, and gives the status 2."""
    command, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For names that the terminal cannot show.
    signals = list[int]()
    try:
        with warnings.catch_warnings(), _interrupting_on_signals(signals):
            _dispatch(command, arguments, _collect_warnings())
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError) as error:
        print(f"coupledrom: error: {error}", file=sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        from coupledrom.models.failures import lacks_memory

        if not lacks_memory(error):
            raise
        print("coupledrom: error: The job needs more memory than there is. Lower its sizes.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("coupledrom: interrupted. The same command resumes from the store.", file=sys.stderr)
        return 128 + (signals or [signal.SIGINT])[0]
    return 0


@contextmanager
def _interrupting_on_signals(received: list[int]) -> Iterator[None]:
    """Treat SIGTERM and SIGHUP as Ctrl-C, so that a study keeps its best surrogate."""

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # Under nohup, SIGHUP must stay ignored.
    numbers = [number for number in numbers if signal.getsignal(number) is not signal.SIG_IGN]
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, interrupt) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _dispatch(command: str, arguments: list[str], notes: list[str]) -> None:
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _overview())
        return
    if command not in COMMANDS:
        raise ValueError(f"There is no command {command!r}. The commands are: {', '.join(COMMANDS)}.")
    module, summary = COMMANDS[command]
    parser = Parser(prog=f"coupledrom {command}", description=summary, default_env=False)
    call: dict[str, Any]
    if module in _WITH_CONFIG:
        parser.usage = "%(prog)s CONFIG --out DIR [--overwrite] [--print_config] [--section.key VALUE ...]"
        add_config_arguments(parser)
        own = _add_own_arguments(command, parser)
        # jsonargparse keeps this flag for its own use, so it is taken out here.
        config, options = parse_config(parser, [word for word in arguments if word != "--print_config"])
        if "--print_config" in arguments:
            print(dump_config(config), end="")
            return
        if options.out is None:
            raise ValueError("Give the folder for the results, as --out DIR.")
        job = import_module("coupledrom.cli.job").Job(config, Path(options.out), options.overwrite, notes)
        with job, job.building(command) if module == "stages" else nullcontext():
            getattr(import_module(f"coupledrom.cli.{module}"), command)(job, *(options[name] for name in own))
        return
    _add_arguments(command, parser)
    call = parser.parse_args(arguments).as_dict()
    getattr(import_module(f"coupledrom.cli.{module}"), command)(**call)


def _add_own_arguments(command: str, parser: Parser) -> list[str]:
    """Those of one command with a config. Returns their names."""
    if command == "ask":
        parser.usage = "%(prog)s CONFIG --out DIR [--skip_missing] [--section.key VALUE ...]"
        parser.add_argument("--skip_missing", action="store_true", help="Go on without the runs that are pending.")
    elif command == "tell":
        parser.usage = "%(prog)s CONFIG [RESULTS] --out DIR [--section.key VALUE ...]"
        about = "A table with the ids and the outputs, or a folder of runs. By default, the folders that ask wrote."
        parser.add_argument("results", type=str, nargs="?", help=about)
    return {"ask": ["skip_missing"], "tell": ["results"]}.get(command, [])


def _add_arguments(command: str, parser: Parser) -> None:
    add = parser.add_argument
    if command == "init":
        add("folder", type=str, nargs="?", default=".", help="Where to write config.yaml and model.py.")
    elif command == "report":
        add("folder", type=str, help="The folder of a run.")
    else:
        add("surrogate", type=str, help="A surrogate.safetensors file, or the folder of a run.")
        if command == "predict":
            add(
                "inputs",
                type=str,
                help="A text, .xlsx or Parquet table, or a .npy, .npz, HDF5 or .mat file with a row an input.",
            )
            add("--out", type=str, required=True, help="A .csv or .npy file, or .vtu for fields on a mesh.")
            add("--input_mesh", type=str | None, help="The mesh of the inputs, if not the one that it was trained on.")
            add("--output_mesh", type=str | None, help="Another mesh for the outputs.")
            add("--coverage", type=float | None, help="Add the conformal radius at this coverage, such as 0.9.")
            add("--error_bar", type=float | None, help="Add each prediction's own radius at this coverage.")
            add("--flag_outside", action="store_true", help="Add a column that is 1 where no error bar holds.")
            add("--array", type=str, default="x", help="The array to take from a file that holds several.")
            add("--encoding", type=str | None, help="That of a text table, if it is not detected.")
            add("--decimal", type=Literal[".", ","] | None, help="Its decimal mark, if it is ambiguous.")
            add("--sheet", type=str | None, help="That of a workbook.")
            add("--header", type=bool | None, help="Whether its first row of numbers is a header.")
        elif command == "serve":
            add("--port", type=int, default=4242, help="With 0, any that is free.")
            add("--host", type=str, default="127.0.0.1", help="The address to listen on. There is no authentication.")
        else:
            add("--out", type=str, required=True, help="A .c, .fmu, .onnx or .pt2 file.")
            add("--dtype", type=Literal["float32", "float64"] | None, help="That of a graph's input and output.")
            add("--error_bar", type=float | None, help="Add error bars of this coverage, and the flag outside_prior.")
        add("--network", type=str | None, help="If it was trained with a class of your own: file.py:name, as in fit.")


def _collect_warnings() -> list[str]:
    """Print our warnings as plain lines from now on, and keep them for the report."""
    notes, usual = list[str](), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, ReliabilityWarning):
            usual(message, category, *where, **more)
        elif str(message) not in notes:
            notes.append(str(message))
            if os.environ.get("RANK", "0") == "0" or "TORCHELASTIC_RUN_ID" not in os.environ:
                print(f"warning: {message}", file=sys.stderr)

    warnings.simplefilter("always", ReliabilityWarning)
    warnings.showwarning = show
    return notes


def _overview() -> str:
    lines = [f"  {name:<11}{summary}" for name, (_, summary) in COMMANDS.items()]
    head = "usage: coupledrom COMMAND ...\n\nSubspaces, error bounds and small surrogates for expensive simulators.\n"
    return "\n".join([head, *lines, "\ncoupledrom COMMAND --help lists the options. --version prints the version."])
