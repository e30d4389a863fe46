from .method import fit as fit
from .result import Result as Result
from .result import load as load
from .settings import Settings as Settings
