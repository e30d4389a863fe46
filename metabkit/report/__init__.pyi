from .display import table as table
from .notebook import Run as Run
from .notebook import start as start
