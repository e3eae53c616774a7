# Heat conduction on an unstructured mesh. It needs scikit-fem, and meshio to write the modes.
problem:
  model: models/plate.py:model
  input_mesh: models/plate.py:cells
  output_mesh: models/plate.py:points
prior:
  mean: 0
  std: 0.5
  length: 0.8
learn:
  budget: 300
reduce:
  output_norm: mass
