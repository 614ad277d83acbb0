"""Record the particles and figures of a spread of problems, or compare them with a record.

    python benchmarks/pins.py OLD.json            # with the code before a change
    python benchmarks/pins.py NEW.json OLD.json   # with the code after it

It uses only the public names, so it runs with any release. Bits differ between kinds of CPU, so
this is no test: both records must come from one machine. ONLY=TEXT keeps to some of the names.
"""

import hashlib
import json
import logging
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import efpcli

BUNDLED = (
    "sine-paper", "sine-jumps", "circles", "density", "flow", "game", "kuramoto", "mmd", "parity",
    "penguins", "picture", "teacher", "torus",
)  # fmt: skip
WELL = "def potential(x): return np.sum(x**4 / 4 - x**2 / 2)\n"
FAR = "def potential(x): return np.sum((x - 30) ** 2)\n"
ATTRACTION = "def interaction(x, other): return np.sum((x - other) ** 2) / 2\n"
KERNEL = "def interaction(x, other): return np.exp(-np.sum((x - other) ** 2))\n"
BOTH = "def interaction(x, other): return np.exp(-np.sum((x - other) ** 2)) + x @ other\n"
COULOMB = "def interaction(x, other): return -np.log(np.sum((x - other) ** 2)) / 2\n"
WAVE = "def feature(x, z): return np.sin(x[0] + x[1] * z[0])\n"
ROWS = "def potential(x, z, y): return (x[0] + x[1] * z[0] - y) ** 2\n"
LOSS = "def loss(f, y): return np.log(np.cosh(f - y))\n"
MOMENT = "def feature(x): return x**2\ndef loss(f): return np.sum((f - 2) ** 2)\n"
REFERENCE = "def reference(x): return np.sum(np.sqrt(1 + x**2))\n"
VARIANCE = """
def functional(particles, weights, data): return np.sum((weights @ particles - 1) ** 2)
def derivative(x, particles, weights, data): return 2 * x @ (weights @ particles - 1)
def derivative_gradient(x, particles, weights, data): return 0 * x + 2 * (weights @ particles - 1)
"""
JAX = """
import jax.numpy as jnp
def functional(particles, weights, data): return jnp.sum((weights @ particles**2 - 2) ** 2)
"""
SINE = {"data": {"kind": "sine", "train": 20, "validation": 10}}
FILES = {
    "well": (1, WELL + ATTRACTION, {}),
    "wells in 8": (8, WELL, {}),
    "attraction in 8": (8, WELL + ATTRACTION, {}),
    "far away": (2, FAR + ATTRACTION, {}),
    "kernel": (2, WELL + KERNEL, {}),
    "kernel in 4": (4, KERNEL, {}),
    "means and pairs": (1, WELL + BOTH, {}),
    "coulomb": (2, WELL + COULOMB, {}),
    "three terms": (2, WAVE + WELL + KERNEL, SINE),
    "feature and attraction": (2, WAVE + ATTRACTION, SINE),
    "potential of rows": (2, ROWS, SINE),
    "own loss": (2, WAVE + LOSS, SINE),
    "moment": (2, MOMENT, {}),
    "reference": (2, WELL + REFERENCE, {}),
    "functional": (1, VARIANCE + WELL, {}),
    "jax": (1, JAX, {}),
    "sphere": (3, ATTRACTION, {"domain": "sphere"}),
    "box": (2, WELL + KERNEL, {"domain": {"kind": "box", "low": -1, "high": 2}}),
}
BRIEF = {"particles": 300, "outer.horizon": 4}
FIXED = BRIEF | {"outer.step": 0.1, "inner.step": 0.01, "inner.horizon": 0.05}
METHODS = {
    "auto": BRIEF,
    "ula": FIXED | {"inner.sampler": "ula"},
    "mfl": FIXED | {"algorithm": "mfl", "inner.sampler": "ula"},
    "pda": FIXED | {"algorithm": "pda", "inner.sampler": "mala"},
    "average": FIXED | {"outer.update": "average", "inner.sampler": "hmc"},
    "batches": FIXED | {"inner.sampler": "underdamped", "inner.batch": 8},
    "newton": {"algorithm": "newton", "particles": 200},
}


def own_spec(name, folder):
    dimension, text, problem = FILES[name]
    path = Path(folder, f"{name.replace(' ', '_')}.py")
    path.write_text(f"import numpy as np\ndimension = {dimension}\n{text}")
    return {"problem": {"model": {"kind": "python", "path": path}, "temperature": 0.3} | problem}


def cases(folder):
    """Yield the name, the command, the spec and the overrides of each case."""
    for name in BUNDLED:
        yield f"{name}: run", efpcli.run, name, {"outer.horizon": 3}
    for name in ("flow", "kuramoto", "galaxies", "claims", "design", "density", "teacher"):
        yield f"{name}: optimum", efpcli.optimum, name, {}
    for name in FILES:
        spec = own_spec(name, folder)
        for method, changes in METHODS.items():
            yield f"{name}: {method}", efpcli.run, spec, changes
        yield f"{name}: optimum", efpcli.optimum, spec, {}
    for name in ("well", "kernel", "moment", "functional", "own loss"):
        yield f"{name}: atoms", efpcli.optimum, own_spec(name, folder), {"problem.temperature": 0}


def outcome(command, spec, changes, folder):
    try:
        found = command(spec, overrides=changes, out=tempfile.mkdtemp(dir=folder), threads=1)
    except efpcli.InputError:
        return {"refused": True}
    particles = getattr(found, "particles", np.zeros(0))
    return found.final | {
        "particles": hashlib.sha256(particles.tobytes()).hexdigest()[:12],
        "warnings": [one["code"] for one in found.notices if one["level"] == "warning"],
        **{f"score {key}": value for key, value in found.report["scores"].items()},
    }


def main(path, earlier=None):
    logging.getLogger("efpcli").setLevel(logging.ERROR)
    then = json.loads(Path(earlier).read_text()) if earlier else {}
    record = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, command, spec, changes in cases(folder):
            if os.environ.get("ONLY", "") not in name:
                continue
            now = record[name] = outcome(command, spec, changes, folder)
            before = then.get(name, now)
            keys = [key for key in before | now if before.get(key) != now.get(key)]
            for key in (key for key in keys if not key.endswith("basis")):
                print(f"{name}: {key} was {before.get(key)}, and is {now.get(key)}", flush=True)
    Path(path).write_text(json.dumps(record, indent=1))
    print(f"{len(record)} cases")


if __name__ == "__main__":
    main(*sys.argv[1:])
