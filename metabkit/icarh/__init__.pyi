from .criteria import compare as compare
from .method import fit as fit
from .result import Result as Result
from .result import load as load
from .settings import Settings as Settings
from .shrinkage import expected_share as expected_share
from .shrinkage import tau_for_share as tau_for_share
from .simulation import simulate as simulate
