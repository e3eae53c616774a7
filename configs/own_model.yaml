# Your own model: a function in a Python file beside this config.
problem:
  model: models/beam.py:deflection
prior:
  file: models/beam.py:log_stiffness
sample:
  n: 400
reduce:
  tol: 0.02
