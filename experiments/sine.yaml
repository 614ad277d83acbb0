# The paper's problem, on a schedule that converges.
name: sine
seed: 0
problem:
  data: {kind: sine, train: 101, validation: 1000}
  model: {kind: network, activation: clipped_relu}
  loss: squared
  temperature: 5e-4     # sigma^2 / 2
  reference_std: 1      # g = N(0, reference_std^2 I)
algorithm: efp          # efp | mfl | pda | newton
particles: 1000         # N
initial_std: 15         # m_0 = N(0, initial_std^2 I)
precision: float32      # of the particles; sums across particles are float64
outer: {learning_rate: 1, step: 0.05, horizon: 300}                # alpha, dt, T
inner: {sampler: ula, step: 0.25, horizon: 5}  # ds, S, S_first
