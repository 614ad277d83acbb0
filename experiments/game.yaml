# A zero-sum game on the circle, whose payoff is a random trigonometric polynomial. The loss holds
# the opponent's best reply, so one cloud is enough. Its value is V* = 0.4873062:
#   efp run game --gap
name: game
problem:
  model: {kind: python, path: game.py}
  domain: torus
  temperature: 0.1
