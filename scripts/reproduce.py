"""Redraw one of the three figures of the FedCPU paper. Run it again to resume."""

import argparse
import subprocess
import sys
from pathlib import Path

FIGURES = ("antennas", "rho", "schemes")
FULL_SETTING = ("--set", "model=paper", "--set", "evaluate_every=1", "--seeds", "20")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="Other flags, such as --data, --seeds and --workers, go to `fedcpu sweep`.",
        allow_abbrev=False,
    )
    parser.add_argument("figure", choices=FIGURES)
    parser.add_argument("--full", action="store_true", help="the paper's CNN and 20 seeds")
    parser.add_argument("--out", type=Path, help="default: runs/FIGURE, or runs/FIGURE-full")
    options, flags = parser.parse_known_args()
    out = options.out or Path("runs") / (options.figure + "-full" * options.full)
    file = Path(__file__).with_name("sweeps") / f"{options.figure}.toml"
    command = [sys.executable, "-m", "fedcpu", "sweep", str(file), "--out", str(out)]
    status = subprocess.call([*command, *FULL_SETTING * options.full, *flags])
    if status or "--dry-run" in flags:
        return status

    from fedcpu._experiments.folder import read_sweep
    from fedcpu._reporting import save_accuracy_figure

    save_accuracy_figure([out], out / options.figure, read_sweep(out).name)
    print(f"figure: {out / options.figure}.png and .pdf")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
