# A plume whose source and wind are uncertain. It needs scikit-fem. `learn` finds the coordinate network.
problem:
  model: models/plume.py:model
  output_mesh: models/plume.py:mesh
prior:
  names: [east, north, width, wind, diffusivity]
  low: [0.15, 0.25, 0.025, -0.6, 0.004]
  high: [0.45, 0.75, 0.05, 0.6, 0.012]
learn:
  budget: 150
