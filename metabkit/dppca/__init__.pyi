from .method import fit as fit
from .method import pymc_model as pymc_model
from .method import suggest_components as suggest_components
from .result import Result as Result
from .result import load as load
from .settings import Settings as Settings
from .simulation import simulate as simulate
