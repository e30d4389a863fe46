from .display import table as table
from .lists import feature_list as feature_list
from .lists import question_tables as question_tables
from .notebook import Run as Run
from .notebook import start as start
