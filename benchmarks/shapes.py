"""Other shapes of data through remlfit-bids, beside nilearn: python benchmarks/speed.py shapes

Ours write a report too. Needs 4 GB of scratch space, and about ten minutes.
"""

import importlib.util
import itertools
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from measure import HERE, OUTPUTS, Cost, at_most, generate, measure, median, ratio, say, verdict

REPEATS = 3
TWO = "--contrast 'd=c0 - c1' 'e=c2 - c3'"
PAIRS = list(itertools.combinations(range(10), 2))[:40]
FORTY = "--contrast " + " ".join(f"'d{a}v{b}=c{a} - c{b}'" for a, b in PAIRS)


class Shape(NamedTuple):
    """``study`` is what generators/shapes.py takes: the kind, runs, events and conditions."""

    study: str
    options: str
    peer_options: str
    least_ratio: float = 1


SHAPES = {
    "cifti": Shape("cifti 2 40 4", TWO, TWO, 2),
    "4 runs": Shape("volume 4 40 4", TWO, TWO),
    "12 runs": Shape("volume 12 40 4", TWO, TWO),
    "36 runs": Shape("volume 36 40 4", TWO, TWO),
    "gifti": Shape("gifti 2 40 4", TWO, TWO),
    "756 trials": Shape("volume 12 63 4", "--trials lsa --contrast 'd=c0 - c1'", "--trials"),
    "fir": Shape("volume 12 40 10", "--hrf 'FIR(10)'", "--fir 10"),
    "run by run": Shape("volume 12 40 4", f"{TWO} --run-by-run", TWO),
    "40 contrasts": Shape("volume 12 40 10", FORTY, FORTY),
}
MASKED_MEGABYTES_36 = 4 * 20_000 * 200 * 36 / 1e6


def _folder(scratch: Path, study: str) -> Path:
    folder = scratch / f"shape-{study.replace(' ', '-')}"
    if not folder.exists():
        draft = scratch / "shape-draft"  # so that an interrupted one is not taken as whole
        shutil.rmtree(draft, ignore_errors=True)
        generate("shapes.py", draft / "study", *study.split())
        draft.rename(folder)
    return folder


def _ours(folder: Path, options: str) -> Cost:
    app = f"remlfit-bids study {OUTPUTS}/maps participant --derivatives study/prep"
    return measure(f"{app} --confounds motion24 --nprocs 1 {options}", folder)


def _beside_nilearn(name: str, scratch: Path) -> Cost:
    shape = SHAPES[name]
    folder = _folder(scratch, shape.study)
    script = shlex.join([sys.executable, str(HERE / "peers" / "nilearn_shapes.py")])
    has_nilearn = importlib.util.find_spec("nilearn") is not None
    runs, peer_runs = [], []
    for _ in range(REPEATS):
        runs.append(_ours(folder, shape.options))
        if has_nilearn:
            peer_runs.append(measure(f"{script} study {OUTPUTS} {shape.peer_options}", folder))
    ours = median(runs)
    facts = [f"{name} {ours.cpu:.2f} s, {ours.megabytes:.0f} MB"]
    if has_nilearn:
        peer = median(peer_runs)
        facts += [f"nilearn {peer.cpu:.1f} s", ratio(peer.cpu, ours.cpu, shape.least_ratio)]
    say("shapes", *facts)
    return ours


def shapes(scratch: Path) -> None:
    """Print each shape's targets as met or MISSED."""
    costs = {name: _beside_nilearn(name, scratch) for name in SHAPES}
    say("shapes", "36 runs against 12", at_most(costs["36 runs"].cpu, costs["12 runs"].cpu, 3.6))
    peak, limit = costs["36 runs"].megabytes, 300 + 1.25 * MASKED_MEGABYTES_36
    say("shapes", f"36 runs' memory {peak:.0f} MB, {limit=:.0f}: {verdict(peak <= limit)}")
    folders = [_folder(scratch, SHAPES[name].study) for name in ("12 runs", "36 runs")]
    twelve, many = (_ours(folder, f"{TWO} --noise auto").cpu for folder in folders)
    say("shapes", f"auto, 12 runs {twelve:.1f} s, 36 runs {many:.1f} s", at_most(many, twelve, 3.6))
