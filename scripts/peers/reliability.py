"""OpenTURNS's subset simulation and AK-MCS, on a limit state of standard normal inputs."""

import math
import time

import numpy as np
import openturns as ot
import torch
from openturns import experimental

# AK-MCS draws from a pool that must hold some failures. Past this many inputs, OpenTURNS's optimiser does not settle
# on a length for each, so they share one. A search is stopped after these seconds.
LARGEST_POOL, MOST_LENGTHS, PATIENCE = 200_000, 10, 300
ot.TBB.SetThreadsNumber(1)


def event_of(problem, limit_state, deadline=math.inf):
    """The event of failure, and the function that counts its runs."""
    prior = problem.prior

    def margins(u):
        # An active search heeds neither a time limit nor a stop callback.
        if time.process_time() > deadline:
            raise TimeoutError
        x = prior.from_normal(torch.tensor(np.asarray(u))).view(-1, *prior.shape)
        return limit_state(problem.values(x))[:, None].numpy()

    function = ot.PythonFunction(prior.dim, 1, func_sample=margins)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.JointDistribution([ot.Normal()] * prior.dim)))
    return ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), function


def subsets_of(event, each_level):
    simulation = ot.SubsetSampling(event)
    simulation.setMaximumOuterSampling(10)
    simulation.setBlockSize(each_level // 10)
    simulation.setMinimumProbability(1e-30)
    return simulation


def by_subsets(problem, limit_state, each_level, seed):
    """The probability, and the runs that it took."""
    ot.RandomGenerator.SetSeed(seed)
    event, function = event_of(problem, limit_state)
    (simulation := subsets_of(event, each_level)).run()
    return simulation.getResult().getProbabilityEstimate(), function.getEvaluationCallsNumber()


def by_kriging(problem, limit_state, budget, probability, seed):
    """The same by AK-MCS, or where its pool cannot reach the `probability`, by subsets on the kriging model."""
    ot.RandomGenerator.SetSeed(seed)
    deadline, d = time.process_time() + PATIENCE, problem.prior.dim
    event, function = event_of(problem, limit_state, deadline)
    x = ot.LHSExperiment(ot.Normal([0.0] * d, [2.0] * d), first := min(max(12, 3 * d), budget // 2)).generate()
    covariance, basis = ot.MaternModel([3.0] * d, 2.5), ot.ConstantBasisFactory(d).build()
    if d > MOST_LENGTHS:
        covariance = ot.IsotropicCovarianceModel(ot.MaternModel([3 * math.sqrt(d)], 2.5), d)
    if (pool := round(100 / probability)) <= LARGEST_POOL:
        simulation = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
        simulation.setMaximumOuterSampling(1)
        simulation.setBlockSize(pool)
    else:
        # Subsets never end on a model that fails nowhere, and a linear trend fails somewhere.
        simulation, basis = subsets_of(event, 1000), ot.LinearBasisFactory(d).build() if d < first else basis
    ot.ResourceMap.SetAsUnsignedInteger("ActiveLearningReliabilityAlgorithm-DefaultSimulationAlgorithmSeed", seed)
    fitter, criterion = (
        ot.GaussianProcessFitter(x, function(x), covariance, basis),
        experimental.ActiveLearningUFunction(0.0, 2.0),
    )
    search = experimental.ActiveLearningReliabilityAlgorithm(fitter, simulation, criterion)
    search.setConvergenceCriterion(search.ACTIVE_LEARNING)
    search.setMaximumIterations(budget - first)
    try:
        search.run()
        fitted = search.getResult().getGprResult()
    except Exception:
        if time.process_time() <= deadline:
            raise
        y = search.getOutputDoE()
        (fitter := ot.GaussianProcessFitter(search.getInputDoE()[: len(y)], y, covariance, basis)).run()
        (regression := ot.GaussianProcessRegression(fitter.getResult())).run()
        fitted = regression.getResult()
    # The search's own sample is small, for speed. Its noise must not count against the kriging model.
    output = ot.CompositeRandomVector(fitted.getMetaModel(), ot.RandomVector(ot.Normal(d)))
    (
        final := subsets_of(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), 100_000 if d <= MOST_LENGTHS else 10_000)
    ).run()
    return final.getResult().getProbabilityEstimate(), fitted.getInputSample().getSize()
