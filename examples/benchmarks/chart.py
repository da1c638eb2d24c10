"""Draw the speed-ups that `race.py --record FILE` has gathered, by group, into speedups.png."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from groups import GENERATED, PUBLIC

TITLES = {
    "wide": "a term on every entry",
    "sparse": "sparse",
    "grids": "power flow",
    "sdplib": "SDPLIB",
    "cliffs": "large or ill-conditioned",
    "smooth": "logarithms and powers",
    "hard": "degenerate, or many events",
    "brisk": "small LPs and QPs",
}


def draw(speedups):
    """One bar for each model, from 1 to its speed-up. A loss is red."""
    height = 1.2 + 0.19 * len(speedups)
    ax, names = plt.subplots(figsize=(8, height), layout="constrained")[1], []
    for group, title in TITLES.items():
        own = [name for name in (GENERATED | PUBLIC)[group].split() if name in speedups]
        if own:
            ax.axhline(len(names) - 0.5, color="0.8", linewidth=0.8)
            ax.text(
                0.99, len(names), title, transform=ax.get_yaxis_transform(), ha="right", va="top"
            )
            names += sorted(own, key=speedups.get, reverse=True)
    ratios = np.array([speedups[name] for name in names])
    bars = ax.barh(names, ratios - 1, left=1, color=np.where(ratios < 1, "C3", "C0"))
    ax.bar_label(bars, [f"{float(f'{ratio:.2g}'):,g}" for ratio in ratios], padding=2, fontsize=8)
    ax.axvline(1, color="k", linewidth=1)
    ax.set(xscale="log", xlim=(min(ratios.min(), 1) / 2, 40 * ratios.max()))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="speed-up over the fastest loop, for 101 points")
    ax.tick_params(axis="y", labelsize=8, length=0)
    return ax


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path, help="of a model's races, the last one counts")
    lines = [line.split() for line in parser.parse_args().record.read_text().splitlines()]
    ax = draw({name: float(ratio) for name, ratio in lines if ratio != "nan"})
    ax.figure.savefig("speedups.png", dpi=100)
