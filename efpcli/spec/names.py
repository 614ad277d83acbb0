"""The tables of names. A new part of any kind is one file and one line here."""

import pkgutil
from typing import Any

ALGORITHMS = {
    "efp": "algorithms.efp:FictitiousPlay",
    "mfl": "algorithms.mfl:MeanFieldLangevin",
    "pda": "algorithms.pda:DualAveraging",
    "newton": "algorithms.newton:DualNewton",
}
SAMPLERS = {
    "ula": "samplers.ula:Ula",
    "mala": "samplers.mala:Mala",
    "hmc": "samplers.hmc:Hmc",
    "underdamped": "samplers.underdamped:Underdamped",
    "adaptive": "samplers.adaptive:Adaptive",
    "rprop": "samplers.rprop:Rprop",
}
MODELS = {
    "network": "functionals.models.network:Network",
    "linear": "functionals.models.linear:Linear",
    "mixture": "functionals.models.mixture:Mixture",
    "python": "frontend.model:UserModel",
}
ACTIVATIONS = {
    "clipped_relu": "functionals.models.activations:CLIPPED_RELU",
    "relu": "functionals.models.activations:RELU",
    "softplus": "functionals.models.activations:SOFTPLUS",
    "tanh": "functionals.models.activations:TANH",
    "sigmoid": "functionals.models.activations:SIGMOID",
}
LOSSES = {
    "squared": "functionals.losses.squared:Squared",
    "huber": "functionals.losses.huber:Huber",
    "cross_entropy": "functionals.losses.cross_entropy:CrossEntropy",
    "negative_log": "functionals.losses.negative_log:NegativeLog",
}


DOMAINS = {
    "euclidean": "measures.domain:Domain",
    "torus": "measures.torus:Torus",
    "sphere": "measures.sphere:Sphere",
    "box": "measures.box:Box",
    "points": "measures.points:Points",
}


def look_up(table: dict[str, str], name: str) -> Any:
    """Import what a name stands for. Checking a spec needs only the names."""
    return pkgutil.resolve_name(f"efpcli.{table[name]}")
