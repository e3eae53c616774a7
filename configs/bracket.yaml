# A field, two scalars, an integer and a material in, and two fields and a number out. It needs scikit-fem.
problem:
  model: models/bracket.py:model
  input_mesh: {stiffness: models/bracket.py:cells}
  output_mesh: {deflection: models/bracket.py:points, stress: models/bracket.py:cells}
prior:
  parts:
    stiffness: {mean: 0, std: 0.2, length: 0.3}
    load: {mean: 2000, std: 300}
    angle: {low: -0.8, high: 0.8}
    ribs: {integer: true, low: 0, high: 4}
    material: {labels: [steel, aluminium, titanium, iron]}
learn:
  budget: 200
