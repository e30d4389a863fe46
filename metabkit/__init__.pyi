from . import changes as changes
from . import datasets as datasets
from . import dppca as dppca
from . import icarh as icarh
from . import io as io
from . import normalize as normalize
from . import pathways as pathways
from . import pls as pls
from . import priors as priors
from . import quality as quality
from . import report as report
from . import widgets as widgets
from .core.errors import InputError as InputError
from .core.study import Study as Study
from .preprocessing.steps import preprocess as preprocess
from .project.opening import load as load
from .project.opening import load_pathways as load_pathways
from .project.opening import read as read

__version__: str
