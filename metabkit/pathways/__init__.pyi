from .collection import Pathways as Pathways
from .settings import Settings as Settings
from .sources import read as read
