"""The sentences that all panels share."""

import shlex
from pathlib import Path

from metabkit.core.study import Study
from metabkit.core.wording import count
from metabkit.project import studyfile
from metabkit.widgets.exploration import Exploration
from metabkit.widgets.saving import Saved, is_bundled

FOOTER = (
    "When the choices change, the cells below are marked as out of date. To update them, click the "
    "next cell and choose Run ▸ Run Selected Cell and All Below. Running the cells above starts "
    "the panel afresh, so save what you want to keep."
)
REPLACED = (
    "The study was opened again above, and the cells below no longer follow these controls. Run "
    "this cell again."
)
GUESSED = (
    "This table has no study file, so its subjects, groups and times were guessed from the column "
    "names. Check and correct them in start.ipynb, or with mk.widgets.study_setup(file)."
)
FOLLOWED = "The panel has read it again, and kept the choices that you had not saved."
REREAD = (
    "Nothing was saved. The panel has now read it again and kept your choices. Press Fit to see "
    "what they give, then save: they replace this analysis's settings in the file."
)


def study_summary(study: Study) -> str:
    """A study in one line."""
    parts = [count(len(study.values), "sample"), count(study.values.shape[1], "feature")]
    parts += [
        count(len(levels), noun)
        for levels, noun in ((study.groups, "group"), (study.visits or study.times, "time"))
        if levels
    ]
    title = f"{study.title} (simulated)" if study.simulated else study.title
    return f"{title}: {', '.join(parts)}"


def status(usable: bool, *, fitted: bool) -> str:
    """What stands beside the buttons while no fit runs."""
    if not usable:
        return ""
    return "The results below match the controls." if fitted else "Not fitted with these choices."


def save_button(path: Path) -> str:
    """What the Save button will do."""
    if is_bundled(path):
        return "Save to a copy of the demo"
    is_study = path.suffix.lower() in studyfile.SUFFIXES
    return f"Save to {path.name}" if is_study else "Save as a new study file"


def shown_path(path: Path) -> str:
    """A path from the notebook's folder, if it lies within that."""
    full = path.absolute()
    return (full.relative_to(Path.cwd()) if full.is_relative_to(Path.cwd()) else full).as_posix()


def saved(exploration: Exploration, saved: Saved) -> str:
    """What was written where, and what follows from it."""
    opened = exploration.opened
    analysis = exploration.analysis
    path = saved.project.path
    name = shown_path(path)
    lines = [f"Saved to {name}."]
    if saved.also:
        lines.append(f"The results also depend on {' and '.join(saved.also)}, saved with them.")
    if analysis == "normalize":
        lines.append("The other analyses take values normalized in this way.")
    if path != opened.path:
        lines.append(f'To start from there next time, set study_file = "{name}" in the notebook.')
    values = exploration.settings.model_dump()
    first = opened.settings.section(analysis).model_dump()
    if held := [n for n in opened.overrides.get(analysis) or () if first[n] != values[n]]:
        lines.append(
            f"The notebook's parameters still set {', '.join(held)}, and win over the file when "
            "you run it again. Put them back to None."
        )
    quoted = name if shlex.quote(name) == name else f'"{name}"'
    return "\n".join([" ".join(lines), f"For reports: metabkit run {quoted} --out reports"])
