from .console import panel as panel
