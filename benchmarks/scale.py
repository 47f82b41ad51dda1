"""Time, memory, bytes and queries at 100,000 and at 1,000,000 stored evaluations."""

from benchmarks.common import BENCH, fresh_store, whole_process
from loopsift.store.connection import Store
from loopsift.store.location import Location
from loopsift.store.summary import summarise

# Four loops with every pairing, so that a structure costs the same at both sizes.
SPACES = {
    "small": ["y8", "y9", "y10", "y11", "y12", "y13", "y14", "y15", "y16", "y17", "y18", "y19", "y20"],
    "large": ["y12", "y13", "y14", "y15", "y16", "y17", "y18", "y19", "y20"],
}


def main() -> None:
    whole_process("evaluate", BENCH, "y1:u1")  # compiles the kernel if need be
    for excluded in SPACES.values():
        changes = ["structure.loops=4", "structure.pairing=all", f"structure.exclude={excluded}"]
        run = ["run", BENCH, "--name", "job", *(f"--set={change}" for change in changes)]
        with fresh_store() as folder:
            seconds, megabytes = whole_process(*run, "--workers", 1, "--store", folder)
            with Store(Location.of(folder)) as store:
                facts = summarise(store)
            count, query = facts["evaluations"], ["query", "job", "--top", 20, "--store", folder]
            best = whole_process(*query)[0]
            with_cv = max(whole_process(*query, "--cv", name)[0] for name in ("y1", "y2", "y4", "y5"))
            streamed = whole_process(*query, "--all", "--format", "csv")
        with fresh_store() as folder:
            alone = whole_process(*run, "--workers", 2, "--store", folder)[1]
        print(
            f"{count:,} evaluations: {seconds:.1f} s, {seconds / count * 1e6:.0f} us each\n"
            f"  coordinator's peak: {alone:.0f} MB with Ray workers, {megabytes:.0f} MB when it also scores\n"
            f"  bytes each: {facts['memory_bytes'] / count:.0f} in memory, {facts['disk_bytes'] / count:.0f} on disk\n"
            f"  whole process: best 20 in {best:.2f} s, with a CV (slowest of four) in {with_cv:.2f} s; "
            f"all as CSV in {streamed[0]:.0f} s and {streamed[1]:.0f} MB"
        )
