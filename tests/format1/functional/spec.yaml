name: functional
seed: 0
problem:
  data:
    kind: sine
    train: 12
    validation: 8
    frequency: 1.0
  model:
    kind: python
    activation: clipped_relu
    bandwidth: 0.3
    path: model.py
  loss: squared
  huber_delta: 1.0
  temperature: 0.05
  reference_std: 1.0
algorithm: efp
particles: 48
initial_std: 1.0
precision: float32
outer:
  learning_rate: 1.0
  step: 0.1
  horizon: 0.3
  update: birth_death
inner:
  sampler: mala
  step: 0.05
  horizon: 0.2
  first_horizon: 0.2
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
