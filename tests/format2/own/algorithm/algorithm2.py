"""Entropic fictitious play: Algorithm 2 of Chen, Ren and Wang. Try: efp compare efp FILE

The measure m is `particles`. For one epoch, a second cloud takes Langevin steps toward the best
response to m. Then a share αΔt of m's particles, chosen at random, is replaced from that cloud.
"""


def start(state, field, rng):
    return state | {"inner": state["particles"].copy()}


def step(state, field, rng):
    outer, inner, h, temperature = state["particles"], state["inner"], field.step, field.temperature

    _, slope = field.derivative(outer, state["weights"], at=inner)
    _, pull = field.reference(inner)
    noise = (2 * temperature * h) ** 0.5 * rng.normal(size=inner.shape)
    inner = field.confine(inner - h * (slope + temperature * pull) + noise)

    if field.ends_epoch:
        replaced = rng.choice(len(outer), int(field.rate * len(outer) + 1e-9), replace=False)
        outer = outer.copy()
        outer[replaced] = inner[replaced]
    return state | {"particles": outer, "inner": inner}
