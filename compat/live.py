"""Compare funcreg with the R at hand on freshly drawn problems: ``python -m compat.live``."""

import argparse
import math
import os
import sys
import warnings
import zlib

import numpy as np

import funcreg as fr
from compat.comparisons import COMPARISONS, DEBIAN
from funcreg.r import session


def why_not(*packages):
    """What is missing, or None."""
    try:
        session.start()
        session.require(*packages)
    except ImportError as error:
        return str(error)
    return None


def must_run(*packages):
    """CI installs R and the packages that Debian has, so there a test that lacks them fails."""
    return os.environ.get("CI", "").lower() == "true" and set(packages) <= set(DEBIAN)


def differences(name, count, seed):
    """The difference on each problem, and the number of further problems on which R did not converge."""
    comparison, stream = COMPARISONS[name], zlib.crc32(name.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        numbers = range(min(max(count, comparison.least), comparison.most))
        found = [comparison.run(np.random.default_rng([seed, stream, number]), number) for number in numbers]
    return np.array([value for value in found if value is not None]), found.count(None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120, help="the least number of model fits to compare")
    parser.add_argument("--seed", type=int, default=int(np.random.default_rng().integers(10**6)))
    options = parser.parse_args()
    missing = {name: reason for name, c in COMPARISONS.items() if (reason := why_not(*c.packages))}
    if len(missing) == len(COMPARISONS):
        sys.exit(f"NOTHING WAS COMPARED. {next(iter(missing.values()))}")
    each, total, failed = math.ceil(options.problems / max(len(COMPARISONS) - len(missing) - 1, 1)), 0, 0
    print("| funcreg | against | problems | largest difference | tolerance |\n| --- | --- | --- | --- | --- |")
    for name, comparison in COMPARISONS.items():
        count, result = "0", "NOT RUN"
        if name not in missing:
            found, unanswered = differences(name, each, options.seed)
            beyond = int(np.sum(~(found <= comparison.tolerance)))
            count = f"{len(found)}" + f" (R did not converge on {unanswered} more)" * bool(unanswered)
            result = f"{found.max():.1e}" + f", {beyond} FAILED" * bool(beyond) if len(found) else result
            total, failed = total + len(found), failed + beyond
        cells = comparison.label, ", ".join(comparison.packages), count, result, f"{comparison.tolerance:.0e}"
        print("|", " | ".join(cells), "|", flush=True)
    print(f"\n{total} problems from seed {options.seed}; {failed} beyond their tolerance.")
    for reason in dict.fromkeys(missing.values()):
        print(f"SOME COMPARISONS WERE NOT RUN. {reason}")
    sys.exit(bool(failed) or any(must_run(*COMPARISONS[name].packages) for name in missing))


if __name__ == "__main__":
    main()
