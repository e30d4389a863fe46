"""How many public names are identified and how fast, and class totals beside limma's."""

import itertools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from pygoslin.parser.Parser import ShorthandParser

import metabkit as mk

SHARED = Path(__file__).resolve().parents[2] / "shared"
MODEL = SHARED / "data/pathways/human-gem"


def speed():
    """5,000 different names, half of them lipids, from a cold start."""
    model = pd.read_excel(MODEL / "Human-GEM.xlsx", "METS", engine="calamine")["NAME"].unique()
    heads = ["PC", "PE", "PI", "PS", "PG", "DG", "TG"]
    chains = itertools.product(heads, range(28, 64), range(10))
    lipids = [f"{head} {carbons}:{bonds}" for head, carbons, bonds in chains][:2500]
    names = [*lipids, *model[:1250], *(f"{name} unknown" for name in model[1250:2500])]
    start = time.process_time()
    mk.pathways.identify(names, MODEL)
    middle = time.process_time()
    parser = ShorthandParser()
    for name in names:
        parser.parse(name, raise_error=False)
    peer = time.process_time() - middle
    print(f"{len(names):,} names: {middle - start:.1f} s; pygoslin's parser alone {peer:.1f} s")


def coverage():
    humet = pd.read_csv(SHARED / "data/humet/features.csv")
    names = humet.loc[humet["platform_name"].str.contains("Metabolon"), "Metabolite"]
    print(f"HuMet, Metabolon: {mk.pathways.identify(names, MODEL)['compound'].notna().mean():.1%}")
    for name, column in [("seals", "kegg_id"), ("infants", "KEGG")]:
        given = mk.read(SHARED / f"studies/{name}.yml").features[column]
        table = mk.pathways.identify(given.index, MODEL).assign(given=given.to_numpy())
        both = table.dropna(subset=["compound", "given"])
        agree = (both["kegg"] == both["given"]).mean()
        print(f"{name}: {table['compound'].notna().mean():.1%}, and {agree:.1%} have the given id")

    classed = mk.pathways.identify(humet["Metabolite"], MODEL)["lipid_class"].notna()
    chained = humet["Metabolite"].str.contains(r"\d:\d|yl ?carnitine")
    print(f"HuMet, names with a chain: {classed[chained].mean():.1%} of {chained.sum()} classed")
    filed = humet["SUPER.PATHWAY"] == "Lipid"
    print(f"HuMet, all filed under Lipid: {classed[filed].mean():.1%} of {filed.sum()}")
    given = mk.read(SHARED / "studies/motrpac.yml").features.dropna(subset="lipid_class")
    table = mk.pathways.identify(given.index, MODEL).set_index("feature")
    spelling = {"^O-(.*)": r"\1 O-", "^Car$": "CAR", "Acyl CoAs": "CoA", ".* FA$": "FA"}
    agrees = table["lipid_class"] == given["lipid_class"].replace(spelling, regex=True)
    agrees &= table["carbons"] == given["chain_length"]
    agrees &= table["double_bonds"] == given["double_bond"]
    agrees = agrees[given["chain_length"].notna()]
    print(f"motrpac: {table['lipid_class'].notna().mean():.1%} of {len(table)} classed")
    print(f"motrpac: {agrees.mean():.1%} of {len(agrees)} agree in class, carbons and bonds")


def totals():
    fit = mk.changes.fit(mk.load(SHARED / "studies/motrpac.yml"))
    study = fit.study
    ours = fit.classes.query("measure == 'total' and question == 'difference'")
    ours = ours.set_index("lipid_class")
    classes = fit.lipids.set_index("feature")["lipid_class"]
    summed = np.log2(np.exp2(study.values[classes.index]).T.groupby(classes).sum(min_count=1).T)[
        ours.index
    ]
    design = study.design.assign(group=study.design["group"] != study.groups[0])
    with tempfile.TemporaryDirectory() as folder:
        design[["group", "time"]].join(summed).to_csv(Path(folder, "totals.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("_class_totals.R"), folder], check=True)
        limma = pd.read_csv(Path(folder, "limma.csv"), index_col=0)
    theirs = [limma.loc[name, f"{at:g}"] for name, at in ours["time"].items()]
    gaps = (ours["estimate"] - theirs).abs()
    correlation = np.corrcoef(np.log(ours["p"]), np.log(limma["P.Value"]))[0, 1]
    same = ((ours["q"] < 0.05).to_numpy() == (limma["adj.P.Val"] < 0.05).to_numpy()).sum()
    print(f"motrpac's class totals: sizes differ from limma's by at most {gaps.max():.2g} log2,")
    print(f"log p correlates at {correlation:.3f}, and {same} of {len(ours)} verdicts are the same")


if __name__ == "__main__":
    if MODEL.is_dir():
        speed()
        coverage()
        totals()
    else:
        print("Skipped: the public data are not at ../shared")
