# coupledrom run config.yaml --out run
# coupledrom run --help lists every key.
problem:
  model: model.py:oscillator # a function in the file beside this one
prior:
  names: [mass, stiffness, damping, position, velocity]
  mean: [1.0, 4.0, 0.4, 1.0, 0.0]
  std: [0.05, 0.3, 0.05, 0.1, 0.2]
learn:
  tol: 0.01 # the relative error to reach
  budget: 1000 # the most runs to spend on it
sobol:
  enabled: true
