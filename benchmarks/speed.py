"""Speed and memory, beside 3dREMLfit and nilearn: python benchmarks/speed.py [PART ...]

Needs about 20 GB of scratch space, and up to an hour with both peers.
"""

import argparse
import importlib.util
import shlex
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import (
    HERE,
    OUTPUTS,
    Cost,
    at_most,
    generate,
    measure,
    median,
    ratio,
    say,
    second_cpu,
    verdict,
)
from planning import group_planning, planning
from shapes import shapes
from study import study

PEER = "3dREMLfit"
OUTS = "-fout -tout -Rbuck out/buck.nii -Rvar out/var.nii -Rbeta out/beta.nii"
SERIES = "-Rfitts out/fitts.nii.gz -Rerrts out/errts.nii.gz -Rwherr out/wherr.nii.gz"
NEW_GLT = "-gltsym 'SYM: s0 -s3' new -tout -Rglt out/glt.nii"
# name: workload, options, the peer is timed on one voxel in this many, least ratio wanted
JOBS = {
    "typical": ("typical", "", 1, 65),
    "long": ("long", "", 10, 80),
    "single-run": ("single-run", "", 10, 80),
    "grid-5": ("typical", "-Grid 5", 1, 30),
    "dsort": ("typical", "-dsort dsort.nii", 1, 30),
    "slibase": ("typical", "-slibase slices.1D", 1, 35),
    "gzip": ("typical", "-Rerrts out/errts.nii.gz", 1, 15),
    "trials": ("trials", "", 50, 50),
}


def fit(options: str = "", bold: str = "bold.nii", mask: str = "mask.nii") -> str:
    return f"-input {bold} -mask {mask} -matrix X.xmat.1D {OUTS} {options}"


class Bench:
    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self.has_peer = shutil.which(PEER) is not None
        self.has_nilearn = importlib.util.find_spec("nilearn") is not None
        for name, found in ((PEER, self.has_peer), ("nilearn", self.has_nilearn)):
            if not found:
                print(f"{name} is not installed: its times and ratios are left out")

    def folder(self, workload: str) -> Path:
        folder = self.scratch / workload
        if not (folder / "mask-one.nii").exists():
            generate("workloads.py", workload, folder)
        return folder

    def ours(self, workload: str, options: str, times: int = 1, **how) -> list[Cost]:
        return [measure(f"remlfit {options}", self.folder(workload), **how) for _ in range(times)]

    def keep(self, workload: str, name: str) -> Path:
        folder = self.folder(workload)
        shutil.rmtree(folder / name, ignore_errors=True)
        return (folder / OUTPUTS).rename(folder / name)

    def inspect(self, *arguments: object) -> str:
        script = [sys.executable, HERE / "compare.py", *map(str, arguments)]
        return subprocess.run(script, check=True, capture_output=True, text=True).stdout.strip()

    def job(self, name: str) -> None:
        workload, options, step, wanted = JOBS[name]
        folder, bold = self.folder(workload), "bold.nii.gz" if name == "gzip" else "bold.nii"
        self.ours(workload, fit(options, bold))  # brings the files into the page cache
        runs, facts = [], []

        def once() -> None:
            runs.extend(self.ours(workload, fit(options, bold)))

        if self.has_peer:
            mask = "mask.nii" if step == 1 else f"mask-{step}.nii"
            command = f"{PEER} {fit(options, bold, mask)}"
            peer = measure(command, folder, meanwhile=once, outputs="peer")
            theirs, seconds = folder / "peer", peer.cpu
            facts.append(f"{PEER} {seconds:.1f} s, {peer.megabytes:.0f} MB")
        while len(runs) < 5:
            once()
        ours = median(runs)
        if self.has_peer:
            agreement = self.inspect("ab", folder / mask, theirs, folder / OUTPUTS)
            if step > 1:  # only the part beyond set-up, reading and writing grows with the voxels
                fixed = measure(f"{PEER} {fit(options, bold, 'mask-one.nii')}", folder).cpu
                seconds = fixed + step * (seconds - fixed)
                facts[0] += f" on 1/{step} of the voxels, {fixed:.1f} s on one: {seconds:.0f} s"
            facts += [ratio(seconds, ours.cpu, wanted), agreement]
        if name == "typical":
            facts += self.variants(seconds if self.has_peer else None)
        spread = f"{min(runs).cpu:.2f}-{max(runs).cpu:.2f}"
        say(name, f"remlfit {ours.cpu:.2f} s ({spread}), {ours.megabytes:.0f} MB", *facts)
        if name == workload != "trials" and self.has_nilearn:
            script = [sys.executable, str(HERE / "peers" / "nilearn_fit.py"), "."]
            ar1 = measure(shlex.join(script), folder)
            nilearn = f"nilearn {ar1.cpu:.1f} s, {ar1.megabytes:.0f} MB"
            say("", nilearn, ratio(ar1.cpu, ours.cpu, 2))

    def variants(self, peer: float | None) -> list[str]:
        auto = median(self.ours("typical", fit("-noise auto"), 3)).cpu
        return [f"-noise auto {auto:.2f} s" + (f", {ratio(peer, auto, 10)}" if peer else "")]

    def study(self) -> None:
        study(self.scratch)

    def shapes(self) -> None:
        shapes(self.scratch)

    def exhaustive(self) -> None:
        pairs = [self.ours("typical", fit(o))[0] for _ in range(3) for o in ("", "-exhaustive")]
        default, whole = median(pairs[::2]).cpu, median(pairs[1::2]).cpu
        times = f"{whole / default:.2f} times (at most 2: {verdict(whole <= 2 * default)})"
        say("exhaustive", f"{whole:.2f} s against {default:.2f} s", times)

    def lss(self) -> None:
        jobs = fit(), fit("-Rlss 's*' out/lss.nii")
        pairs = [self.ours("trials", job)[0] for _ in range(3) for job in jobs]
        plain, with_lss = median(pairs[::2]).cpu, median(pairs[1::2]).cpu
        added = with_lss / plain - 1
        share = f"adds {added:.0%} (at most 50%: {verdict(added <= 0.5)})"
        say("lss", f"{with_lss:.2f} s against {plain:.2f} s", share)

    def auto(self) -> None:
        for workload, wanted in (("typical", 2.5), ("long", 3.5), ("single-run", 4)):
            self.ours(workload, fit("-noise auto"))
            pairs = [self.ours(workload, fit(o))[0] for _ in range(3) for o in ("", "-noise auto")]
            default, auto = median(pairs[::2]).cpu, median(pairs[1::2]).cpu
            times = f"{workload} {auto:.2f} s against {default:.2f} s"
            say("auto", times, at_most(auto, default, wanted))

    def planning(self) -> None:
        planning(self.scratch)

    def group_planning(self) -> None:
        group_planning(self.scratch)

    def threads(self) -> None:
        for workload, options in (
            ("typical", ""),
            ("long", ""),
            ("single-run", ""),
            ("typical", "-noise auto"),
            ("single-run", "-noise auto"),
        ):
            run = partial(measure, f"remlfit {fit(options)}", self.folder(workload))
            say("threads", f"{workload} {options}".strip(), *second_cpu(run))

    def first_run(self) -> None:
        with tempfile.TemporaryDirectory() as empty:
            first, second = self.ours("typical", fit(), 2, XDG_CACHE_HOME=empty)
        say("first-run", f"{first.cpu:.2f} s, {first.megabytes:.0f} MB; then {second.cpu:.2f} s")

    def reuse(self) -> None:
        folder = self.folder("typical")
        self.ours("typical", fit("-savefit out/fit.npz"))
        self.keep("typical", "saved")
        ours = median(self.ours("typical", f"-fit saved/fit.npz {NEW_GLT}", 5)).cpu
        numpy = median([measure(f"{sys.executable} -c 'import numpy'", folder) for _ in range(5)])
        facts = [f"new GLT from a saved fit {ours:.2f} s", f"importing NumPy {numpy.cpu:.2f} s"]
        if self.has_peer:
            files = "-input bold.nii -mask mask.nii -matrix X.xmat.1D -ABfile saved/var.nii"
            peer = measure(f"{PEER} {files} {NEW_GLT}", folder).cpu
            facts += [f"{PEER} -ABfile {peer:.2f} s", f"{peer / ours:.1f}x"]
        say("reuse", *facts)
        for engine in ("nipype", "pydra"):
            with tempfile.TemporaryDirectory(dir=self.scratch) as work:
                job = fit(f"-work {work} -engine {engine}")
                first, again = self.ours("typical", job, 2)
                glt = self.ours("typical", f"{job} {NEW_GLT}")[0]
            times = f"first {first.cpu:.2f} s, unchanged {again.cpu:.2f} s, new GLT {glt.cpu:.2f} s"
            say("reuse", f"-engine {engine}: {times}")

    def memory(self) -> None:
        for workload, name, options in (
            ("typical", "", fit()),
            ("typical", " from gzip with all series", fit(SERIES, "bold.nii.gz")),
            ("long", "", fit()),
            ("single-run", "", fit()),
            ("trials", "", fit()),
        ):
            peak = self.ours(workload, options)[0].megabytes
            limit = 300 + 1.25 * float(self.inspect("size", self.folder(workload)))
            say("memory", f"{workload}{name} {peak:.0f} MB, {limit=:.0f}: {verdict(peak <= limit)}")

    def maxmem(self) -> None:
        for workload, cap in (("long", 250), ("huge", 350)):
            free = self.ours(workload, fit())[0]
            whole = self.keep(workload, "uncapped")
            capped = self.ours(workload, fit(f"-maxmem {cap}M"))[0]
            folder, peak = self.folder(workload), capped.megabytes * 1e6 / 2**20
            say(
                "maxmem",
                f"{workload}, a file of {(folder / 'bold.nii').stat().st_size >> 20} MiB",
                f"{peak:.0f} MiB under {cap}M: {verdict(peak <= cap)}",
                f"{capped.cpu:.1f} s against {free.cpu:.1f} s and {free.megabytes:.0f} MB",
                self.inspect("same", whole, folder / OUTPUTS),
            )

    def growth(self) -> None:
        for workload in ("small", "voxels-x10", "volumes-x10"):
            cost = median(self.ours(workload, fit(), 3))
            say("growth", f"{workload} {cost.cpu:.2f} s, {cost.megabytes:.0f} MB")

    def breakdown(self) -> None:
        script = [sys.executable, HERE / "breakdown.py", *fit("-overwrite -quiet").split()]
        subprocess.run(script, check=True, cwd=self.folder("typical"))


def main() -> None:
    others = "auto planning group_planning exhaustive lss threads first_run reuse memory maxmem"
    others += " growth breakdown"
    known = ["study", "shapes", *JOBS, *others.split()]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: all of {', '.join(known)}")
    parser.add_argument("--scratch", type=Path, help="keep the workloads here for the next run")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(known):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench((given.scratch or Path(temporary)).resolve())
        bench.ours("small", fit())  # compiles the kernels, which first_run times
        for part in given.parts or known:
            bench.job(part) if part in JOBS else getattr(bench, part)()


if __name__ == "__main__":
    main()
