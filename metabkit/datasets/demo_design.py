"""The demo study's metabolites, and what is planted in each. Effects are in log2 units."""

from typing import NamedTuple

TCA = "Citrate cycle"
BCAA = "Branched-chain amino acids"
GLYCOLYSIS = "Glycolysis"
UREA = "Urea cycle"
PURINES = "Purine metabolism"
LIPIDS = "Glycerophospholipids"

# The correlation of a pathway's own variation between its members: (placebo, treated).
CORRELATIONS = {
    TCA: (0.75, 0.05),
    BCAA: (0.75, 0.05),
    GLYCOLYSIS: (0.4, 0.4),
    UREA: (0.4, 0.4),
    PURINES: (0.4, 0.4),
    LIPIDS: (0.4, 0.4),
}

GROUPS = ("placebo", "treated")
DAYS = (0, 2, 4, 6, 8, 10)
RESPONSE = (0.0, 0.7, 1.0, 1.0, 1.0, 0.9)  # share of the treatment effect on each day
PROTEINS = ("Insulin", "Leptin", "FGF21", "IL-6")


class Metabolite(NamedTuple):
    """One feature."""

    name: str
    kegg: str = ""
    pathways: tuple[str, ...] = ()
    treatment: float = 0.0  # treated minus placebo at the peak
    trend: float = 0.0  # loading on the latent factor, which rises by 1 over the study
    protein: str = ""
    slope: float = 0.0  # per unit of that protein


METABOLITES = (
    Metabolite("Citrate", "C00158", (TCA,)),
    Metabolite("cis-Aconitate", "C00417", (TCA,)),
    Metabolite("Isocitrate", "C00311", (TCA,)),
    Metabolite("2-Oxoglutarate", "C00026", (TCA,)),
    Metabolite("Succinate", "C00042", (TCA,)),
    Metabolite("Fumarate", "C00122", (TCA, UREA)),
    Metabolite("Malate", "C00149", (TCA,)),
    Metabolite("Leucine", "C00123", (BCAA,)),
    Metabolite("Isoleucine", "C00407", (BCAA,)),
    Metabolite("Valine", "C00183", (BCAA,)),
    Metabolite("4-Methyl-2-oxopentanoate", "C00233", (BCAA,)),
    Metabolite("3-Methyl-2-oxopentanoate", "C00671", (BCAA,)),
    Metabolite("3-Methyl-2-oxobutanoate", "C00141", (BCAA,)),
    Metabolite("Glucose", "C00031", (GLYCOLYSIS,), protein="Insulin", slope=-0.3),
    Metabolite("Glucose 6-phosphate", "C00092", (GLYCOLYSIS,), trend=-0.9),
    Metabolite("Fructose 1,6-bisphosphate", "C00354", (GLYCOLYSIS,), trend=-1.0),
    Metabolite("3-Phosphoglycerate", "C00197", (GLYCOLYSIS,), trend=-0.8),
    Metabolite("Pyruvate", "C00022", (GLYCOLYSIS,)),
    Metabolite("Lactate", "C00186", (GLYCOLYSIS,), treatment=1.3),
    Metabolite("Arginine", "C00062", (UREA,), trend=0.9),
    Metabolite("Ornithine", "C00077", (UREA,), trend=1.0),
    Metabolite("Citrulline", "C00327", (UREA,), treatment=-1.2),
    Metabolite("Aspartate", "C00049", (UREA,)),
    Metabolite("Urea", "C00086", (UREA,), trend=0.8),
    Metabolite("5'-AMP", "C00020", (PURINES,), treatment=1.4),
    Metabolite("Adenosine", "C00212", (PURINES,)),
    Metabolite("Inosine", "C00294", (PURINES,), trend=0.9),
    Metabolite("Hypoxanthine", "C00262", (PURINES,), trend=1.2),
    Metabolite("Xanthine", "C00385", (PURINES,), trend=1.1),
    Metabolite("Urate", "C00366", (PURINES,)),
    Metabolite("PC(16:0/18:1)", "C00157", (LIPIDS,), treatment=-1.1),
    Metabolite("PE(18:0/20:4)", "C00350", (LIPIDS,), trend=-0.9),
    Metabolite("LysoPC(18:2)", "C04230", (LIPIDS,), trend=-1.1),
    Metabolite("Choline", "C00114", (LIPIDS,)),
    Metabolite("Phosphocholine", "C00588", (LIPIDS,), trend=-0.8),
    Metabolite("Glycerol 3-phosphate", "C00093", (LIPIDS,)),
    Metabolite("3-Hydroxybutyrate", "C01089", treatment=1.6),
    Metabolite("Acetylcarnitine", "C02571", treatment=1.2),
    Metabolite("Tryptophan", "C00078", treatment=-1.0),
    Metabolite("M104.1066T25", treatment=1.1),
    Metabolite("Kynurenine", "C00328", protein="IL-6", slope=0.35),
    Metabolite("Palmitate", "C00249", protein="Leptin", slope=0.3),
    Metabolite("Cortisol", "C00735", trend=-1.2),
    Metabolite("Taurine", "C00245", trend=1.0),
    Metabolite("Creatinine", "C00791"),
    Metabolite("Betaine", "C00719"),
    Metabolite("Hippurate", "C01586"),
    Metabolite("Caffeine [M+H]+", "C07481"),
)

# A panel of lipids, measured in the same runs. The acylcarnitines rise, and so does their total.
LIPID_PANEL = (
    Metabolite("Octanoylcarnitine", "C02838", treatment=0.8),
    Metabolite("Myristoylcarnitine", treatment=0.7),
    Metabolite("Palmitoylcarnitine", "C02990", treatment=0.9),
    Metabolite("TG 50:1"),
    Metabolite("TG 52:2"),
    Metabolite("TG 54:4"),
)

# The pathway that responds. Its members share no day-to-day variation.
OXIDATION = "Fatty acid oxidation"
OXIDATION_MEMBERS = ("3-Hydroxybutyrate", "Acetylcarnitine", *(m.name for m in LIPID_PANEL[:3]))
