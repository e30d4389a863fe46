from .display import table as table
from .list_page import feature_list as feature_list
from .notebook import Run as Run
from .notebook import start as start
from .own_questions import question_tables as question_tables
