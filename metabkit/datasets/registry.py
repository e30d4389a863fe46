"""The public studies: who made them, where their files are pinned, and how to read them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Origin:
    """Files of one GitHub folder at one revision. `folder` is their place in a local copy."""

    folder: str
    address: str  # owner/repository/revision/path
    files: tuple[str, ...]


@dataclass(frozen=True)
class Dataset:
    """A public study. `settings` is its study file, apart from the title and the pathways."""

    title: str
    credit: str
    licence: str
    origins: tuple[Origin, ...]
    settings: str
    pathways: str = ""
    # KEGG's files may not be passed on, so only a local copy can stand in for the service.
    local_pathways: str = ""
    id_column: str = ""


_STRAINS = ("DH1", "B1", "B2", "I1", "I2", "I3", "L1", "L2", "L3")

DATASETS = {
    "chicken": Dataset(
        "Chicken adipose tissue after fasting or insulin neutralization",
        "Ernest et al. 2012",
        "none stated",
        (
            Origin(
                "chicken",
                "r-forge/metabr/118eaab16f3dd80a76fb4c16d9b2d3fd473a6c96/pkg",
                ("Chicken_pos.csv", "Chicken_neg.csv"),
            ),
        ),
        """\
data: [Chicken_pos.csv, Chicken_neg.csv]  # one file per ionization mode
columns: {sample: ID, subject: Subject, group: Group}
control: Control
normalize: {fixed: [Quantity, IS], random: [Day]}
""",
    ),
    "infants": Dataset(
        "Infant faeces on breast milk or one of two formulas",
        "He et al. 2019, curated by the Borenstein lab",
        "MIT",
        (
            Origin(
                "infants",
                "borenstein-lab/microbiome-metabolome-curated-data/"
                "89a519d8c832008fbc6e650453e83e2f04858d02/data/processed_data/HE_INFANTS_MFGM_2019",
                ("mtb.tsv", "metadata.tsv", "mtb.map.tsv", "genera.tsv"),
            ),
        ),
        """\
data: mtb.tsv
samples: metadata.tsv
features: mtb.map.tsv
columns: {sample: Sample, subject: Subject, time: Age, group: diet}
time_unit: month
control: Breast milk
omics: {data: genera.tsv, transform: clr, top: 10}  # gut bacteria
preprocess: {zeros: censored}  # a third of the values were not detected
normalize: {fixed: [Gender]}
icarh: {}
dppca: {}
pls: {response_times: [2, 4, 6]}
""",
        pathways="kegg: hsa",
        local_pathways="pathways/kgml",
        id_column="KEGG",
    ),
    "seals": Dataset(
        "Elephant seal plasma after an infusion of GLP-1",
        "Ortiz and Fiehn, Metabolomics Workbench ST000048",
        "Clear BSD",
        (
            Origin(
                "seals",
                "MoseleyBioinformaticsLab/mwtab/8ac8a3693056fe24065f6957fd71e5e991577b56/"
                "docs/_static/mwfiles/diabetes",
                ("ST000048_AN000084.txt",),
            ),
        ),
        """\
data: ST000048_AN000084.txt
columns:
  subject: {from: sample, pattern: '^([A-Z]+\\d\\d)'}  # each sample id begins with its seal
  time: Minutes
  group: Treatment
control: No GLP1/Late GTT
keep: {Treatment: [No GLP1/Late GTT, GLP1 (Low Dose), GLP1 (High Dose)]}
icarh: {}
dppca: {}
pls: {}
""",
        pathways="kegg: hsa",
        local_pathways="pathways/kegg_human.gmt",
        id_column="kegg_id",
    ),
    "ecoli": Dataset(
        "E. coli strains engineered to make isoprenoids",
        "Brunk et al. 2016; the iJO1366 model from BiGG Models",
        "MIT; BiGG's terms for the model",
        (
            Origin(
                "ecoli",
                "SBRG/Strain_characterization_workflow/"
                "dbd8f24fdd36f33a44d02f03370938f41ba763f1/data",
                tuple(f"{strain}{kind}.csv" for kind in ("", "_prot") for strain in _STRAINS),
            ),
            Origin("pathways", "opencobra/cobrapy/0.29.0/src/cobra/data", ("iJO1366.xml.gz",)),
        ),
        """\
data: [DH1.csv, B1.csv, B2.csv, I1.csv, I2.csv, I3.csv, L1.csv, L2.csv, L3.csv]
columns:
  sample: Sample
  subject: Strain
  time: Hour
  group: Strain
  other: [OD600, Intracellular volume / sample, ex_con.id, fold_production]
# There is one culture of each strain and a single control, so groups cannot be tested by
# permutation. Read this study for its time courses and its proteins.
groups: {wild type: DH1, engineered: [B1, B2, I1, I2, I3, L1, L2, L3]}
control: wild type
keep: {Hour: [0, 4, 8, 12, 18, 24, 36, 48, 72]}  # when proteins were measured
omics: {data: "*_prot.csv", top: 6}
preprocess: {zeros: missing, min_detected: 0.5}  # a zero means not measured
icarh: {}
""",
        pathways="source: iJO1366.xml.gz",
    ),
}
