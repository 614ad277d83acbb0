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
}
MODELS = {
    "network": "problems.models.network:Network",
    "linear": "problems.models.linear:Linear",
    "mixture": "problems.models.mixture:Mixture",
    "python": "problems.user.model:UserModel",
}
ACTIVATIONS = {
    "clipped_relu": "problems.models.activations:CLIPPED_RELU",
    "relu": "problems.models.activations:RELU",
    "softplus": "problems.models.activations:SOFTPLUS",
    "tanh": "problems.models.activations:TANH",
    "sigmoid": "problems.models.activations:SIGMOID",
}
LOSSES = {
    "squared": "problems.losses.squared:Squared",
    "huber": "problems.losses.huber:Huber",
    "cross_entropy": "problems.losses.cross_entropy:CrossEntropy",
    "negative_log": "problems.losses.negative_log:NegativeLog",
}


DOMAINS = {
    "euclidean": "problems.domains.base:Domain",
    "torus": "problems.domains.torus:Torus",
    "sphere": "problems.domains.sphere:Sphere",
    "box": "problems.domains.box:Box",
}


RULES = 4
"""How tables are read now. A run of an earlier format is resumed by the rules of that number."""


def look_up(table: dict[str, str], name: str) -> Any:
    """Import what a name stands for. Checking a spec needs only the names."""
    return pkgutil.resolve_name(f"efpcli.{table[name]}")
