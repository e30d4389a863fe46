from .control_panel import panel as panel
from .search import feature_search as feature_search
from .setup_page import study_setup as study_setup
