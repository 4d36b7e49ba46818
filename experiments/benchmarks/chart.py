"""Draw the batch figures that ``make bench`` has left in ``output``, one run for each jaxlib."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

OUTPUT = Path("output")


def main() -> None:
    """Write ``output/speed.png``: the time of a fit, for each job and rival."""
    runs = [json.loads(path.read_text()) for path in sorted(OUTPUT.glob("batches-*.json"))]
    figure = Figure(figsize=(9, 1 + 1.9 * len(runs)), layout="constrained")
    panels = figure.subplots(len(runs), sharex=True, squeeze=False)[:, 0]
    for axes, run in zip(panels, runs, strict=True):
        jobs = run["seconds"]
        for offset, rival in enumerate(("jaxvol", "scivol", "arch"), start=-1):
            places = np.arange(len(jobs)) + 0.28 * offset
            bars = axes.barh(places, [1e6 * x[rival] for x in jobs.values()], 0.26, label=rival)
            ratios = [x[rival] / x["jaxvol"] for x in jobs.values()]
            labels = [f"{ratio:.0f} times" if offset >= 0 else "" for ratio in ratios]
            axes.bar_label(bars, labels, padding=3, fontsize=8)
        axes.set(xscale="log", xlim=(10, 2e5), yticks=range(len(jobs)), yticklabels=list(jobs))
        axes.set_title(run["versions"], fontsize=10, loc="left")
        axes.invert_yaxis()
    panels[-1].set_xlabel("Microseconds a fit of 1,000 observations (log scale)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    figure.savefig(OUTPUT / "speed.png", dpi=100)
    print(f"  The chart is {OUTPUT / 'speed.png'}")


if __name__ == "__main__":
    main()
