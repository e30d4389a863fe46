from .download import available as available
from .download import fetch as fetch
