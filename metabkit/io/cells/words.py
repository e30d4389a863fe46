"""What column names and cell texts commonly mean. Every guess by name starts here."""

import re
from collections.abc import Iterable, Sequence

_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width letters and digits
_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")
_ISA = re.compile(r"(?:factor value|characteristics|parameter value)\s*\[(.*)\]", re.I)


# Sum(SM) is a measurement, and Sum (µM) is none.
_OF_A_CLASS = re.compile(r"\W*(?i:sum|total) ?[(\[](?!([mnpuµμ]?(M|mol|g)|a\.?u|n)\b|%)")


def caseless(text: str) -> str:
    """Text without the differences of letter case and spacing."""
    return " ".join(text.translate(_NARROW).casefold().split())


def key(name: str) -> str:
    """A name reduced to letters and digits, without a trailing unit: ``Time (h)`` is ``time``."""
    if match := _ISA.fullmatch(name):
        name = match[1]
    if not _OF_A_CLASS.match(name):
        name = _BRACKETS.sub("", name) or name
    return re.sub(r"[\W_]+", "", name.casefold())


def find_name(name: str, names: Sequence[str]) -> int | None:
    """The position of a name: as written, or else the one that differs only in its spelling."""
    if name in names:
        return names.index(name)
    if (qualified := _ISA.fullmatch(name)) and qualified[1] in names:
        return names.index(qualified[1])
    for simplify in (caseless, lambda text: re.sub(r"[\s_.]+", "", text.casefold())):
        wanted = simplify(name)
        found = [i for i, other in enumerate(names) if simplify(other) == wanted]
        if len(found) == 1:
            return found[0]
    return None


class Words:
    """A kind of name, as regular expressions on `key`. Earlier ones are the surer ones."""

    def __init__(self, *patterns: str) -> None:
        self.patterns = patterns
        self._any = re.compile("|".join(patterns))

    def __contains__(self, name: str) -> bool:
        return self._any.fullmatch(key(name)) is not None

    def best(self, names: Iterable[str]) -> str | None:
        """The surest of these names, if any is of this kind."""
        found = [name for name in names if name in self]
        ranked = (n for pattern in self.patterns for n in found if re.fullmatch(pattern, key(n)))
        return next(ranked, None)


_ID = "(s|id|ids|no|nr|num|number|name|names|code)?"
_UNIT = "(s|sec|seconds?|min|mins|minutes?|h|hr|hrs|hours?|d|days?|wk|weeks?|months?|y|years?)"

SAMPLE = Words(
    "sample(id|name|identifier)s?",
    "samples?",
    f"(sample|specimen|localsample|mbsample|parentsample){_ID}|sampleidentification",
    "(raw|data)?file(name|id)|run(id|name)|muestra|probe|echantillon",
    "id|identifier|name",
)
SUBJECT = Words(
    f"(subject|subj|participant|patient|individual|volunteer|donor|person){_ID}",
    f"(animal|mouse|rat|pig|cow|bird|fish|plant|infant|child|reactor|culture){_ID}|pid",
)
TIME = Words(
    f"time(s|points?|pt)?(in)?{_UNIT}?|tp",
    "hours?|hrs?|minutes?|mins|weeks?|months?|days?|hpi|dpi|postnatalday|studyday|zeit|temps|tiempo",
    f"(challenge|sampling|sample|collection|elapsed|harvest|incubation)time{_UNIT}?",
    r"(minutes?|hours?|days?|weeks?|months?|time)(post|after|since)\w+",
    f"visit{_ID}|t",
    "(sampling|sample|collection|visit)?date(time)?",
)
GROUP = Words(
    f"(treatment|study|sample|experimental)?group{_ID}|grp|gruppe|groupe|grupo",
    "treatments?|trt|condition|arm|diet|intervention|challenge",
    "class(es|id)?|labels?|phenotype|genotype|strain|cohort|diagnosis|disease|status|factors?",
)
DOSE = Words("dose|dosage")
ROLES = {"subject": SUBJECT, "time": TIME, "group": GROUP, "dose": DOSE}
TYPE = Words("(sample|file|injection)?type")
COUNTER = Words(r"idx|index|no|nr|row|rowid|number|unnamed\d+|column\d+")
SEX = Words("sex|gender")
REPLICATE = Words(f"(sample|bio|biological|tech|technical)?rep(licate)?{_ID}")
# What several subjects share, and may pass on to them.
HOUSING = Words(
    "(home)?(cage|litter|tank|pen|pot|plot|tray|flask|dam|mother|family|household|herd|aquarium"
    f"|box|chamber|colony|kennel|stall|pond|käfig){_ID}"
)
_WORK = (
    "(run|inj(ection)?|acq(uisition)?|analy(sis|tical)|extraction|prep(aration)?|measurement|ms)"
)
# When, where and by whom samples were measured.
TECHNICAL = Words(
    rf"\w*(batch|plate)({_ID}|barcode)|(lc|gc|lcms|gcms|nmr|ms|analytical)?run(no|nr|number)?",
    f"{_WORK}(day|date|time|order|sequence|set|block|series)|(day|date)(of)?{_WORK}",
    "(study|clinical|recruitment)?(site|centre|center|hospital|clinic|lab|laboratory|operator"
    f"|technician|analyst|instrument|machine|lot|charge|kit|shipment|freezer|block){_ID}",
)
# What a clinic records beside the metabolites.
CLINICAL = Words(
    "(body)?(height|weight|waist|hip)(circumference)?(in)?(cm|m|kg|g|lbs?)?|bmi(kgm2)?",
    r"(systolic|diastolic)\w*|[sd]bp(mmhg)?|heartrate|\w+score|age(at|in)\w+|smok(er|ing)\w*",
)
DESIGN = Words(
    *(pattern for kind in (SAMPLE, COUNTER, TYPE, *ROLES.values()) for pattern in kind.patterns),
    *HOUSING.patterns,
    *REPLICATE.patterns,
    *TECHNICAL.patterns[:2],
    f"(batch|plate|block|run|injection|site|centre|center|well|vial|instrument){_ID}",
    "pair(s|ed|ing|id)?",
    "(injection|inj|run|acquisition|analytical|analysis)?(order|sequence)|position|period",
    f"age{_UNIT}?|sex|gender|bmi|year|(body|sample|tissue|dry|wet|fresh)?weight(kg|mg|g)?|height",
    r"quantity|is|istd|internalstandard|od\d*|dilution(factor)?|osmolality|ph|magnetfrequency|cellcount",
    r"(sample|injection|intracellular)?volume(sample)?|qc|(body)?mass|(class|group)\d",
    "notes?|comments?|remarks?|description|barcode|operator",
    "(plate|sample)barcode|sampleindex|wellposition|clientidentifier|clientsampleid",
)
FEATURE = Words(
    "(metabolite|compound|feature|analyte|lipid|molecule|biochemical|chemical)(s|names?)?",
    "(metabolite|compound|feature|analyte|lipid|variable|peak|refmet)(s|id|name|identification)?",
    "(protein|gene|otu|asv|species)(s|id|name)?|taxon|taxa|taxonomy|genus|cladename|datamatrix",
)
VARIABLE = Words("variable|var|key|name|parameter|measure|substance")
VALUE = Words(
    "values?|intensity|abundance|concentration|conc|(peak)?area|(peak)?height",
    "measurement|level|amount|response|signal|result|counts?",
)
QUANTITY = Words(
    "peakareatop",
    "(peak|light)?area",
    "(light)?totalarea(ms1|fragment)?|peakareacorrected|heavy(total)?area|resp",
    "normali[sz]edarea|areanormali[sz]ed|arearatio|(total)?ratio.*tostandard|istdrespratio",
    "(final|calc|calculated)?conc(entration)?",
    "(peak|max)?(height|intensity)|heightratio",
)
SUMMARY = Words("(grand)?totals?|sum|mean|average|avg|median|sd|stdev|std|sem|r?cv|rsd")
MZ = Words("(row|average|avg|med|mean|precursor|quant|calc)?(mz|moverz|masstocharge)(med|cf)?")
RT = Words(
    "(row|average|avg|med|mean|base)?(rt|rtime|retentiontime|rettime)(med|cf|min|sec|s|minutes)?",
    "ri|ret(ention)?index",
)
# Names that only a table with one row per feature has.
CHEMISTRY = Words(
    "(row|average|avg|med|mean|precursor|quant|calc)?(mz|moverz|masstocharge)(med|min|max|quant)?",
    "(row|average|avg|med|mean)?(rt|retentiontime|rettime)(med|min|max|sec|s|minutes|seconds)?",
    "(exact|neutral|monoisotopic|molecular|calc)?(mass|mw)|molecularweight|ri|retentionindex|ccs",
    "mzrt|rtmz|chemicalshift|bucket|binrange",
    "(kegg|hmdb|chebi|pubchem|bigg|cas|lipidmaps|chemspider|metlin|comp|chem)(id|cid|no|number)?",
    "chemicalid|libid|pepmass|rtime|retindex|hmdbaccessionnumber|pubchemcompound|keggcompoundid",
    "(chemical|molecular)?formula|inchi(key)?|smiles|adducts?(type)?|(super|sub)?pathway",
)
ANNOTATION = Words(
    *(pattern for kind in (CHEMISTRY, FEATURE, COUNTER, SUMMARY) for pattern in kind.patterns),
    "id|name|label|charge|npeaks|mslevel|msilevel|pcgroup|isotopes?|polarity|(ion)?mode|platform",
    "(adj)?[pq](val|value|adj)|fdr|(log2?)?(fc|fold|foldchange)|tstat|anova|vip|score|ppm",
    "fill|snaverage|(total|fragmentation)score|(reverse|weighted|simple)?dotproduct|reference(mz|rt)",
    "(rt|ri|mz|ccs|isotope)similarity|fragmentpresence|quantmass|average(ri|ccs)|masserror",
    "rtsd|stdrt|dbidx|monomw|weight|snr?",
    "(qc|pool)(rsd|cv)|percmissing|units?|lod|loq|lloq|uloq|(pathway)?sortorder",
    "notes?|comments?|remarks?|description|annotation|(sub|super|chemical)?class",
)
CONTROL = Words(
    "controls?|ctrl|ctl|ctr|con|placebo|vehicle|sham|untreated|reference",
    "healthy(controls?)?|wt|wildtype|normal|mock|baseline|before|pre",
    "control.+|.+control",
    "scr|scrambled?|(si|sh|sg)(nc|nt|scr|scramble|ctrl|control|gfp|luc)|nontargeting|emptyvector",
    "dmso|saline|veh|naive|un(infected|exposed|stimulated|stressed|affected|inoculated)|parental",
    "lean|chow|lfd|ncd|lowfat(diet)?|sed|sedentary|rest(ing)?|normoxi[ac]|ambient|adlib(itum)?",
    "hc|nc|ck|ev|vector|col0|benign|neg|negative|spf|standard(diet|care)?|usualcare|water(ed)?",
)
QC = Words(r"(pool|pooled)?qcs?(pool|sample)?\d*|pool(ed)?\d*|qualitycontrol")
LIMITS = {
    "LOD": Words("l?lod|limitofdetection|detectionlimit|mdl"),
    "LOQ": Words("l?loq|(lower)?limitofquanti(fication|tation)"),
}
_SAMPLE_TYPES = {
    "blank": Words(
        r"(double|solvent|matrix|process|procedur(e|al)|extraction|method|reagent|media|water)?"
        r"(blanks?|blk)(samples?)?\d*|solvent|zero(sample)?|pbs"
    ),
    "calibrator": Words(r"cal(ib|ibrators?|ibrants?|ibration)?(standard|curve|level|l)?\d*|cc"),
    "standard": Words(
        r"(standards?|stds?)(mix|level|l)?\d*|responsecheck|tunecheck|systemsuitability|sst"
    ),
    "QC": Words(*QC.patterns, r"qc(level|l)\d"),
}


_IN_ID = {
    "blank": re.compile(r"(?i:(?<![a-z])(blanks?|blk)|blank)(?![a-z])"),
    "QC": re.compile(
        r"(?i:(?<![a-z])(p|pb|t|pool|pooled)?qcs?|(?<![a-z])pool(ed)?)(?![a-z])|[a-z]QC"
    ),
}


def type_in_id(name: str) -> str:
    """`sample_type` for an id, in which the word may stand anywhere: ``pbQC101``, ``01_blank``."""
    found = (kind for kind, word in _IN_ID.items() if word.search(name))
    return next(found, None) or sample_type(RAW_FILE.sub("", name))


def sample_type(label: str) -> str:
    """What a label such as ``Double Blank`` marks: blank, calibrator, standard, QC or sample."""
    return next((name for name, kind in _SAMPLE_TYPES.items() if label in kind), "sample")


RAW_FILE = re.compile(r"\.(mzml|mzxml|mzdata|cdf|raw|wiff2?|d|abf|lcd|qgd|gcd|cnx)$", re.I)
LIKE_SAMPLE = re.compile(
    rf"{RAW_FILE.pattern}|^[sp][-_ ]?\d+($|[-_ ])|(?<![a-z])(qc|blank|pool|sample|smp|subj|subject"
    r"|patient|mouse|rat|ctrl|ctl|control|case|treated|wt|ko|rep)(?![a-z])",
    re.I,
)
LIKE_CONTROL_RUN = re.compile(
    r"blank|blk|qc|pool|nist|(?<![a-z])(bk|cal|std|standard|solvent|wash|sst|ltr|srm)(?![a-z])",
    re.I,
)
LIKE_FEATURE = re.compile(
    r"^(ft|hmdb|chebi:|met|feature|peak|compound|metabolite|otu|asv)[-_ ]?\d+$|^c\d{5}$"
    r"|^m\d+(\.\d+)?t\d+|\d(m/z|n)$|^\d+\.\d+([_/@]\d+(\.\d+)?)$|\d:\d|[dkpg]__"
    r"|[a-z]{2}(ate|ine|ose|itol|erol|anol|amide| acid)\b"
    r"|^(ala|arg|asn|asp|cys|gln|glu|gly|his|ile|leu|lys|phe|ser|thr|trp|tyr|val|a[mdt]p|nadp?h?)$",
    re.I,
)
