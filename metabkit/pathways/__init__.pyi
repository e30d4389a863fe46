from .collection import Pathways as Pathways
from .names import identify as identify
from .settings import Settings as Settings
from .sources import read as read
