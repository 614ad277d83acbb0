name: sine
seed: 0
problem:
  data:
    kind: sine
    train: 101
    validation: 8
    frequency: 1.0
  model:
    kind: linear
    activation: clipped_relu
    bandwidth: 0.3
    path: null
  loss: squared
  huber_delta: 1.0
  temperature: 0.0005
  reference_std: 1.0
algorithm: efp
particles: 1000
initial_std: 15.0
precision: float32
outer:
  learning_rate: 1.0
  step: 0.05
  horizon: 1200.0
  update: birth_death
inner:
  sampler: ula
  step: 0.25
  horizon: 2.0
  first_horizon: null
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
