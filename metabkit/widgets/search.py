"""`feature_search`: a search box, and the curves of the feature that it finds."""

from typing import Any

from metabkit.core.study import Study
from metabkit.preprocessing.steps import ensure_preprocessed
from metabkit.widgets.control_box import ControlBox
from metabkit.widgets.elements import Canvas, Figure, explain
from metabkit.widgets.menus import Menu
from metabkit.widgets.recipe import feature_page


def feature_search(study: Study) -> "FeatureSearch":
    """A search box that draws ``study.plot`` for any feature. Make it the last line of a cell.

    Parameters
    ----------
    study
        A study as read is given the default preprocessing first.

    Returns
    -------
    FeatureSearch
        A widget, whose ``feature`` is the name of the feature shown.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.widgets.feature_search(mk.pls.simulate(features=100).study).feature
    'M001'
    """
    return FeatureSearch(ensure_preprocessed(study))


class FeatureSearch(ControlBox):
    """What `feature_search` returns."""

    def __init__(self, study: Study) -> None:
        super().__init__()
        self._page = feature_page(study)
        self._canvas = Canvas(export=True)
        ((title, options),) = self._page.menus.items()
        self._menu = Menu(title, options, None, searchable=True)
        self._menu.choice.observe(self._draw, "value")
        self.fill(self._menu.widget, self._canvas)
        self._draw()

    @property
    def feature(self) -> str:
        """The name of the feature that is shown."""
        return self._menu.choice.value

    def __repr__(self) -> str:
        return "Search box for features"

    def _draw(self, _: Any = None) -> None:
        try:
            self._canvas.draw(self._page.draw(self.feature))
        except Exception as error:
            self._canvas.draw(Figure(cautions=[explain(error)]))
