from .control_panel import panel as panel
from .search import feature_search as feature_search
