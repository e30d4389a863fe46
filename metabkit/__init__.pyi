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
from .errors import InputError as InputError
from .preprocessing.steps import preprocess as preprocess
from .project import load as load
from .project import load_pathways as load_pathways
from .project import read as read
from .study import Study as Study

__version__: str
