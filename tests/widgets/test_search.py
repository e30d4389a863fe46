import numpy as np
import pandas as pd

import metabkit as mk
from tests.widgets.driving import charts, text


def test_the_search_box_finds_any_feature_by_id_or_name():
    ids = [f"F{n}" for n in range(1000)]
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(size=(6, 1000)), columns=ids)
    frame.loc[1:, "F999"] = np.nan
    names = pd.DataFrame({"Name": ["<b>Glucose 6-phosphate", "Urea"]}, ["F700", "F999"])
    study = mk.preprocess(mk.Study.from_frame(frame, features=names), min_detected=0.5)
    box = mk.widgets.feature_search(study)
    menu = box._menu
    for typed, found in (("f99", "F99"), ("phos gluc", "F700"), ("urea", "F999")):
        menu.search.value = typed
        assert box.feature == charts(box)[0]["title"]["text"] == found
    assert menu.dropdown.label == "F999: Urea (filtered out)"

    menu.search.value = "no such thing"
    assert "Nothing matches" in text(box)
    menu.search.value = ""
    menu.buttons[1].click()
    assert box.feature == "F0"


def test_the_search_box_knows_other_spellings():
    names = ["Isoleucine", "L-Leucine", "Butyrate", "Kynurenine"]
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(size=(6, 4)), columns=names)
    box = mk.widgets.feature_search(mk.Study.from_frame(frame))
    for typed, found in (("leucine", "L-Leucine"), ("butyric acid", "Butyrate")):
        box._menu.search.value = typed
        assert box.feature == found
    box._menu.search.value = "kinurenin"
    assert 'Did you mean "Kynurenine"?' in text(box)
