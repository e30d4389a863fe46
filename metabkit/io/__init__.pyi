from .describe import export as export
from .exchange import from_anndata as from_anndata
from .exchange import to_anndata as to_anndata
