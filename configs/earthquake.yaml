# A frame that yields under a random ground motion. `learn` finds the recurrent network.
problem:
  model: models/earthquake.py:sway
  input_mesh: {ground: models/earthquake.py:times}
  output_mesh: models/earthquake.py:times
prior:
  parts:
    ground: {mean: 0, std: 0.8, length: 0.6}
    stiffness: {low: 1.5, high: 2.5}
    strength: {low: 0.4, high: 0.6}
learn:
  budget: 150
