"""The sections of a config. Nothing heavy is imported here, so that `--help` is quick."""

from dataclasses import dataclass, field
from typing import Any, Literal

# Text comes before int, or jsonargparse would read the range 5:10 as 310, in base 60.
Selectors = list[str | int] | str | int
Numbers = float | list[float] | list[list[float]] | str
Method = Literal["auto", "coupled", "sharp", "joint", "pca", "cca"]


@dataclass
class ProblemConfig:
    """A live simulator.

    Args:
        model: "diffusion", "burgers" or "darcy"; "file.py:name" or "module:name" of a model, a Problem or a
            function that makes one; or the URL of a UM-Bridge server.
        args: Arguments for the function that makes the model. For a URL: name, config and timeout.
        output_names: A name for each output entry.
        input_mesh: Where the input lies: a mesh file, a table of points, or "file.py:name" of a Mesh. For
            parts, one by each name.
        output_mesh: The same for the output.
        command: In place of model: a program and its arguments. args then has the other arguments of CommandModel.
        drop_outputs: The names or indices of outputs to leave out.
        failure_marker: What the model returns where it fails: a number in any output, or a list for the whole row.
    """

    model: str | None = None
    args: dict[str, Any] | None = None
    output_names: list[str] | None = None
    input_mesh: dict[str, str] | str | None = None
    output_mesh: dict[str, str] | str | None = None
    command: list[Any] | None = None
    drop_outputs: Selectors | None = None
    failure_marker: float | list[float] | None = None


@dataclass
class PriorConfig:
    """The prior: mean with cov or std, or low with high, or a file. Arrays may be paths of files.

    Args:
        mean: The mean of a Gaussian.
        cov: Its variance, variances or covariance matrix.
        std: Its deviation or deviations, in place of cov.
        low: The lower corner of a uniform box.
        high: Its upper corner.
        file: A SALib parameter file, or "file.py:name" of a prior.
        shape: That of one input, where the other entries are single numbers.
        names: A name for each input entry.
        gaussianize: Map independent inputs to Gaussians, which certifies the bounds.
        length: With mean and one std: the correlation length of a Matern field on the input mesh.
        nu: Its smoothness, by default 2.5.
        method: How that field is built: vecchia, or spde as in release 0.2.0.
        parts: Named parts, each with the keys above. A part may instead have labels, with their probabilities, or
            integer: true with low and high.
        correlation: Among the real scalar parts: a list of two names and their correlation for each pair.
    """

    mean: Numbers | None = None
    cov: Numbers | None = None
    std: Numbers | None = None
    low: Numbers | None = None
    high: Numbers | None = None
    file: str | None = None
    shape: int | list[int] | None = None
    names: list[str] | None = None
    gaussianize: bool = False
    length: float | None = None
    nu: float | None = None
    method: str = "vecchia"
    parts: dict[str, dict[str, Any]] | None = None
    correlation: list[list[Any]] | None = None


@dataclass
class DataConfig:
    """Stored runs, in place of a live simulator.

    Args:
        file: Delimited text, gzipped or not, .xlsx, Parquet, .npz, .npy, HDF5, .mat, or a folder of .npy files.
        inputs: Column names, patterns such as "x*", indices or ranges such as "0:3"; or array names.
        outputs: The same for the outputs.
        gradients: The columns for each output, or a template such as "d{output}_d{input}"; or an array name.
        gradient_rows: The array of the rows that a shorter array of Jacobians is for.
        encoding: That of a text file, if it is not detected.
        decimal: Its decimal mark, if it is ambiguous.
        header: Whether its first row of numbers is a header.
        input_mesh: Where the input lies: a mesh file, a table of points, or "file.py:name" of a Mesh. For
            parts, one by each name.
        output_mesh: The same for the output.
        sheet: That of a workbook.
        output_file: A table of the outputs, if file has only the inputs.
        gradient_file: A table of the gradients, or one for each output.
        skip_failed: Leave out the runs that have no number for an output.
        groups: The columns, or the array, that label each run's group. A group stays on one side of every split.
        failure_marker: What stands for a failed run: a number in any output, or a list for the whole row.
    """

    file: str | None = None
    inputs: Selectors | None = None
    outputs: Selectors | None = None
    gradients: Selectors | dict[str, Selectors] | None = None
    gradient_rows: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    input_mesh: dict[str, str] | str | None = None
    output_mesh: dict[str, str] | str | None = None
    sheet: str | None = None
    output_file: str | None = None
    gradient_file: dict[str, str] | list[str] | str | None = None
    skip_failed: bool = False
    groups: Selectors | None = None
    failure_marker: float | list[float] | None = None


@dataclass
class LearnConfig:
    """Rounds that choose the runs, ranks and network. Give tol, budget or both, or for stored runs neither.

    Args:
        tol: The relative error to reach.
        budget: The most that it may cost, in runs of the simulator.
        batch: The runs go out in full waves of this size. By default, the number of workers.
        product_cost: The runs that one VJP costs. By default 2, or 0.05 where a factorisation is reused.
        r: The input rank. With it or s, only models between the bases compete.
        s: The output rank.
        method: How the bases are chosen.
        output_goal: In place of s: output names, indices, or ranges such as "20:30".
        start: The file of a surrogate to go on from.
        max_time: The seconds that may go into anything but the simulator.
        trainer_options: Arguments for Lightning's Trainer, or "file.py:name" of a dict of them.
        low_fidelity: A cheaper model, as for problem.model. Or its own sections problem or data, and perhaps prior.
        low_fidelity_cost: The share of a dear run that a run of a live one costs.
    """

    tol: float | None = None
    budget: float | None = None
    product_cost: float | None = None
    r: int | None = None
    s: int | None = None
    method: Method = "auto"
    output_goal: Selectors | None = None
    start: str | None = None
    max_time: float | None = None
    trainer_options: dict[str, Any] | str | None = None
    batch: int | None = None
    low_fidelity: dict[str, Any] | str | None = None
    low_fidelity_cost: float | None = None


@dataclass
class SampleConfig:
    """Running the simulator.

    Args:
        n: The number of samples.
        method: How the inputs are drawn.
        derivatives: Differentiate only this many of the samples.
        workers: Processes to run the model in. With 0, it runs in this one.
        store: Keep finished work under the output folder, so that a crash loses nothing.
        rank_timeout: Under torchrun, the seconds that a rank waits for the others. By default, a week.
    """

    n: int = 1000
    method: Literal["random", "sobol", "sobol-plain"] = "random"
    derivatives: int | None = None
    workers: int = 0
    store: bool = True
    rank_timeout: float | None = None


@dataclass
class ReduceConfig:
    """Finding the subspaces. Give r and s, or tol.

    Args:
        r: The input rank.
        s: The output rank.
        tol: The relative error from which the ranks that are not given are chosen.
        method: How the bases are chosen.
        holdout: The share of the samples kept back for the bounds.
        input_goal: In place of r: input names, indices, or ranges such as "20:30".
        output_goal: In place of s: the same for outputs.
        output_norm: "standardize", "mass", weights, a file of weights or of a matrix, or "file.py:name" of one. For
            parts, a weight by name.
        output_transform: "log" for all outputs, or a mapping such as {"c_*": log} from some of them.
        whiten: Work in whitened coordinates.
        max_memory: For derivative products and tapes.
        strategy: Which derivative products are taken, and how they are held.
    """

    r: int | None = None
    s: int | None = None
    tol: float | None = None
    method: Method = "auto"
    holdout: float = 0.2
    input_goal: Selectors | None = None
    output_goal: Selectors | None = None
    output_norm: dict[str, float] | list[float] | str | None = None
    output_transform: Literal["log"] | dict[str | int, Literal["log"]] | None = None
    whiten: bool = True
    max_memory: int | str = "1GB"
    strategy: Literal["auto", "probes", "dense", "core", "streaming"] = "auto"

    @property
    def fixes_ranks(self) -> bool:
        """Whether a rank or a goal is given."""
        return any(one is not None for one in (self.r, self.s, self.input_goal, self.output_goal))


@dataclass
class FitConfig:
    """Training the surrogate.

    Args:
        network: "auto", "gated", "polynomial", "operator", "recurrent", "coordinate", "convolutional", "kernel", or
            "file.py:name" of a FieldNetwork or of a function of (r, s).
        steps: The optimiser's steps. By default, from the size of the data.
        derivative_weight: That of the Jacobian loss. By default, chosen on validation samples.
        dtype: That of the weights.
        calibration: Samples for the conformal radius: extra runs, or the stored runs set aside. By default a
            tenth of n for a live model, and none for stored runs.
        stability: Bootstrap the subspaces for the report, at about as many products again as a sweep.
        tensorboard: Write TensorBoard logs beside the CSV ones.
        progress: Show a progress bar.
    """

    network: str = "auto"
    steps: int | None = None
    derivative_weight: float | None = None
    dtype: Literal["float32", "float64"] = "float32"
    calibration: int | None = None
    stability: bool = True
    tensorboard: bool = False
    progress: bool = True


@dataclass
class AuditConfig:
    """Measuring the surrogate's error on fresh runs of a live simulator, after training.

    Args:
        n: The number of runs. With 0, there is no audit.
    """

    n: int = 100


@dataclass
class SensorsConfig:
    """Placing sensors. `run` does so too, once k or budget is set.

    Args:
        k: The number of sensors to add.
        noise_std: The deviation of the noise: a number, or one for each sensor.
        goal: The inputs to learn about, or "file.py:name" of a torch function of them. By default, all.
        method: How the sensors are chosen.
        allowed: The sensors that may be added.
        installed: The sensors that are already there.
        groups: For sensors that read several outputs, the outputs of each by its name.
        costs: The cost of each sensor.
        budget: The most that the added sensors may cost.
        positions: Where each sensor is. By default, its index.
        min_spacing: The least distance from an added sensor to any other.
    """

    k: int | None = None
    noise_std: Numbers | None = None
    goal: Selectors | None = None
    method: Literal["greedy", "diagonal", "eim", "pca-eim", "fedorov"] = "greedy"
    allowed: Selectors | None = None
    installed: Selectors | None = None
    groups: dict[str, Selectors] | None = None
    costs: Numbers | None = None
    budget: float | None = None
    positions: Numbers | None = None
    min_spacing: float | None = None


@dataclass
class SobolConfig:
    """Ranking the inputs.

    Args:
        enabled: Whether `run` does so too.
        goal: The outputs that matter, or "file.py:name" of a function of them. By default, all.
        groups: Sets of inputs by name. By default, those of a SALib file, or each input alone.
        pick_freeze: If set, also estimate the indices themselves, from this many base draws.
        use_surrogate: Run those on the surrogate in the output folder, and not on the model.
    """

    enabled: bool = False
    goal: Selectors | None = None
    groups: dict[str, Selectors] | None = None
    pick_freeze: int | None = None
    use_surrogate: bool = False


@dataclass
class InferConfig:
    """Sampling a posterior with the surrogate in the output folder.

    Args:
        observations: The values seen, or a file of them, with a row for each repeat. An empty cell or null is missing.
        noise_std: The deviation of the noise: a number, or one for each sensor. If it is unknown, its range as low and
            high. A number or a range may also be given for each output or part, by name.
        sensors: The outputs that were observed. By default those that the file names, or all.
        n: The number of draws.
        chains: The number of chains. By default 16, or 4 where each move is dear.
        correct: Sample the exact posterior, by running the model.
        budget: The most that this may cost, in runs. By default about 1.2 n, and more only if the chains need it.
        product_cost: The runs that one VJP costs. By default, as for learn.
    """

    observations: list[float | None] | list[list[float | None]] | str | None = None
    noise_std: Numbers | dict[str, float | dict[str, float]] | None = None
    sensors: Selectors | None = None
    n: int = 4000
    chains: int | None = None
    correct: bool = False
    budget: float | None = None
    product_cost: float | None = None


@dataclass
class PropagateConfig:
    """The statistics of the outputs. Without a surrogate in the output folder, one is learnt within the budget.

    Args:
        budget: The most that it may cost, in runs. With 0, the figures are the surrogate's own.
        goal: The outputs that matter, or "file.py:name" of a function of them. By default, all.
        quantiles: Their levels.
        batch: The runs go out in full waves of this size.
    """

    budget: float = 300.0
    goal: Selectors | None = None
    quantiles: list[float] = field(default_factory=lambda: [0.05, 0.95])
    batch: int | None = None


@dataclass
class FailureConfig:
    """The probability of failure. Without a surrogate in the output folder, one is learnt within the budget.

    Args:
        output: The outputs of which any one may fail. By default, all.
        above: A run fails at this level or above it.
        below: It fails at this level or below it.
        limit_state: In place of those: "file.py:name" of a function of the outputs, at most 0 where a run fails.
        budget: The most that it may cost, in runs.
        batch: The runs go out in full waves of this size.
    """

    output: Selectors | None = None
    above: float | None = None
    below: float | None = None
    limit_state: str | None = None
    budget: float = 400.0
    batch: int | None = None


@dataclass
class Config:
    """A whole config.

    Args:
        seed: Of every random choice.
    """

    seed: int = 0
    problem: ProblemConfig = field(default_factory=ProblemConfig)
    prior: PriorConfig = field(default_factory=PriorConfig)
    data: DataConfig = field(default_factory=DataConfig)
    learn: LearnConfig = field(default_factory=LearnConfig)
    sample: SampleConfig = field(default_factory=SampleConfig)
    reduce: ReduceConfig = field(default_factory=ReduceConfig)
    fit: FitConfig = field(default_factory=FitConfig)
    audit: AuditConfig = field(default_factory=AuditConfig)
    sensors: SensorsConfig = field(default_factory=SensorsConfig)
    sobol: SobolConfig = field(default_factory=SobolConfig)
    infer: InferConfig = field(default_factory=InferConfig)
    propagate: PropagateConfig = field(default_factory=PropagateConfig)
    failure: FailureConfig = field(default_factory=FailureConfig)
