# A parametric ODE system under an adaptive solver.
problem:
  model: models/predator_prey.py:populations
prior:
  names: [birth, predation, death, conversion, prey, predators]
  low: [0.9, 0.35, 0.35, 0.09, 4.0, 1.5]
  high: [1.1, 0.45, 0.45, 0.11, 6.0, 2.5]
  gaussianize: true
sample:
  n: 400
reduce:
  r: 6
  s: 8
sobol:
  enabled: true
