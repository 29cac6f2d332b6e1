"""The works that a methods text can cite. docs/references.md says what each is used for."""

import re
from collections.abc import Iterable
from typing import NamedTuple


class Reference(NamedTuple):
    """An article. ``authors`` are written as in "Knapp G, Hartung J", and may end in "et al."."""

    authors: str
    year: int
    title: str
    journal: str
    doi: str = ""

    @property
    def _surnames(self) -> list[str]:
        return [name.rsplit(" ", 1)[0] for name in self.authors.split(", ")]

    @property
    def key(self) -> str:
        return f"{self._surnames[0]}{self.year}"

    @property
    def in_text(self) -> str:
        """As it is cited, such as "Knapp and Hartung, 2003"."""
        names = self._surnames
        if len(names) < 3:
            return f"{' and '.join(names)}, {self.year}"
        return f"{names[0]} et al., {self.year}"

    @property
    def in_full(self) -> str:
        doi = f" doi:{self.doi}" if self.doi else ""
        return f"{self.authors} ({self.year}). {self.title}. {self.journal}.{doi}"

    @property
    def bibtex(self) -> str:
        authors = []
        for name in self.authors.split(", "):
            surname, initials = name.rsplit(" ", 1)
            authors.append("others" if name == "et al." else f"{surname}, {'. '.join(initials)}.")
        fields = {
            "author": " and ".join(authors),
            "title": f"{{{self.title}}}",  # the braces keep its capitals
            "journal": self.journal.replace("&", r"\&"),
            "year": self.year,
            "doi": self.doi,
        }
        lines = [f"  {name} = {{{value}}},\n" for name, value in fields.items() if value]
        return f"@article{{{self.key},\n{''.join(lines)}}}\n"


_WORKS = (
    Reference(
        "Behzadi Y, Restom K, Liau J, Liu TT",
        2007,
        "A component based noise correction method (CompCor) for BOLD and perfusion based fMRI",
        "NeuroImage",
        "10.1016/j.neuroimage.2007.04.042",
    ),
    Reference(
        "Bell RM, McCaffrey DF",
        2002,
        "Bias reduction in standard errors for linear regression with multi-stage samples",
        "Survey Methodology",
    ),
    Reference(
        "Benjamini Y, Hochberg Y",
        1995,
        "Controlling the false discovery rate: a practical and powerful approach to multiple "
        "testing",
        "Journal of the Royal Statistical Society, Series B",
        "10.1111/j.2517-6161.1995.tb02031.x",
    ),
    Reference(
        "Bullmore ET, Suckling J, Overmeyer S, et al.",
        1999,
        "Global, voxel, and cluster tests, by theory and permutation, for a difference between "
        "two groups of structural MR images of the brain",
        "IEEE Transactions on Medical Imaging",
        "10.1109/42.750253",
    ),
    Reference(
        "Cox RW",
        1996,
        "AFNI: software for analysis and visualization of functional magnetic resonance "
        "neuroimages",
        "Computers and Biomedical Research",
        "10.1006/cbmr.1996.0014",
    ),
    Reference(
        "Esteban O, Markiewicz CJ, Blair RW, et al.",
        2019,
        "fMRIPrep: a robust preprocessing pipeline for functional MRI",
        "Nature Methods",
        "10.1038/s41592-018-0235-4",
    ),
    Reference(
        "Fonov V, Evans AC, Botteron K, et al.",
        2011,
        "Unbiased average age-appropriate atlases for pediatric studies",
        "NeuroImage",
        "10.1016/j.neuroimage.2010.07.033",
    ),
    Reference(
        "Freedman D, Lane D",
        1983,
        "A nonstochastic interpretation of reported significance levels",
        "Journal of Business & Economic Statistics",
        "10.1080/07350015.1983.10509354",
    ),
    Reference(
        "Friston KJ, Fletcher P, Josephs O, et al.",
        1998,
        "Event-related fMRI: characterizing differential responses",
        "NeuroImage",
        "10.1006/nimg.1997.0306",
    ),
    Reference(
        "Glover GH",
        1999,
        "Deconvolution of impulse response in event-related BOLD fMRI",
        "NeuroImage",
        "10.1006/nimg.1998.0419",
    ),
    Reference(
        "Gorgolewski KJ, Auer T, Calhoun VD, et al.",
        2016,
        "The brain imaging data structure, a format for organizing and describing outputs of "
        "neuroimaging experiments",
        "Scientific Data",
        "10.1038/sdata.2016.44",
    ),
    Reference(
        "Kenward MG, Roger JH",
        1997,
        "Small sample inference for fixed effects from restricted maximum likelihood",
        "Biometrics",
        "10.2307/2533558",
    ),
    Reference(
        "Knapp G, Hartung J",
        2003,
        "Improved tests for a random effects meta-regression with a single covariate",
        "Statistics in Medicine",
        "10.1002/sim.1482",
    ),
    Reference(
        "Nichols TE, Holmes AP",
        2002,
        "Nonparametric permutation tests for functional neuroimaging: a primer with examples",
        "Human Brain Mapping",
        "10.1002/hbm.1058",
    ),
    Reference(
        "Patterson HD, Thompson R",
        1971,
        "Recovery of inter-block information when block sizes are unequal",
        "Biometrika",
        "10.1093/biomet/58.3.545",
    ),
    Reference(
        "Power JD, Barnes KA, Snyder AZ, et al.",
        2012,
        "Spurious but systematic correlations in functional connectivity MRI networks arise from "
        "subject motion",
        "NeuroImage",
        "10.1016/j.neuroimage.2011.10.018",
    ),
    Reference(
        "Smith SM, Nichols TE",
        2009,
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold "
        "dependence and localisation in cluster inference",
        "NeuroImage",
        "10.1016/j.neuroimage.2008.03.061",
    ),
    Reference(
        "Taylor PA, Reynolds RC, Calhoun V, et al.",
        2023,
        "Highlight results, don't hide them: enhance interpretation, reduce biases and improve "
        "reproducibility",
        "NeuroImage",
        "10.1016/j.neuroimage.2023.120138",
    ),
    Reference(
        "Tipton E",
        2015,
        "Small sample adjustments for robust variance estimation with meta-regression",
        "Psychological Methods",
        "10.1037/met0000011",
    ),
    Reference(
        "Viechtbauer W",
        2005,
        "Bias and efficiency of meta-analytic variance estimators in the random-effects model",
        "Journal of Educational and Behavioral Statistics",
        "10.3102/10769986030003261",
    ),
    Reference(
        "Winkler AM, Ridgway GR, Webster MA, et al.",
        2014,
        "Permutation inference for the general linear model",
        "NeuroImage",
        "10.1016/j.neuroimage.2014.01.060",
    ),
)
REFERENCES = {work.key: work for work in _WORKS}

_MARK = "\x1f"  # a control character, so that no name of the user's can pass for a citation
_KEY = "|".join(REFERENCES)
CITATION = re.compile(f"{_MARK}((?:(?:{_KEY}) ?)+){_MARK}")


def cite(*keys: str) -> str:
    """What stands for a citation in a methods text. It follows its word without a space."""
    if not keys:
        return ""
    checked_keys = " ".join(REFERENCES[key].key for key in keys)
    return f"{_MARK}{checked_keys}{_MARK}"


def cited_in(texts: Iterable[str]) -> list[Reference]:
    """The works that some texts cite, by their first authors."""
    keys = set()
    for text in texts:
        for citation in CITATION.findall(text):
            keys.update(citation.split())
    return [REFERENCES[key] for key in sorted(keys)]
