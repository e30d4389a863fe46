"""Full references, by the words that cite them."""

from metabkit.inference import fdr

CITED = {
    "Ernest et al.": "Ernest B, Gooding JR, Campagna SR, Saxton AM, Voy BH (2012). MetabR: an R "
    "script for linear model analysis of quantitative metabolomic data. BMC Research Notes 5:596.",
    "Kuznetsova et al.": "Kuznetsova A, Brockhoff PB, Christensen RHB (2017). lmerTest package: "
    "tests in linear mixed effects models. Journal of Statistical Software 82(13):1-26.",
    "Liang and Zeger": "Liang KY, Zeger SL (1986). Longitudinal data analysis using generalized "
    "linear models. Biometrika 73:13-22.",
    "Benjamini and Hochberg": fdr.REFERENCE,
    "Storey and Tibshirani": "Storey JD, Tibshirani R (2003). Statistical significance for "
    "genomewide studies. Proceedings of the National Academy of Sciences 100:9440-9445.",
    "probabilistic quotients": "Dieterle F, Ross A, Schlotterbeck G, Senn H (2006). Probabilistic "
    "quotient normalization as robust method to account for dilution of complex biological "
    "mixtures. Analytical Chemistry 78:4281-4290.",
}
