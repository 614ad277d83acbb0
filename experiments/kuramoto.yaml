# Kuramoto's phase transition: below the temperature coupling / 2, the phases line up.
# The order parameter then solves ρ = I₁(coupling ρ / λ) / I₀(coupling ρ / λ). To see it:
#   efp sweep kuramoto --vary problem.temperature=0.1:0.8:0.1
name: kuramoto
problem:
  model: {kind: python, path: kuramoto.py, parameters: {coupling: 1}}
  domain: torus
  temperature: 0.3
algorithm: mfl
particles: 1024
outer: {step: 1, horizon: 300}
inner: {step: 0.025, horizon: 0.25}
