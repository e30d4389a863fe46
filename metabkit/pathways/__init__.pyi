from .model import Pathways as Pathways
