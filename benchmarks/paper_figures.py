"""The pictures of paper.py."""

import numpy as np
from matplotlib import colors, pyplot

COLOURS = {"DIIS": "tab:gray", "ARH": "tab:orange", "Newton": "tab:blue"}
STYLES = {
    "no coupling": {"linestyle": ":"},
    "exact protons": {"color": "tab:purple"},
    "exact electrons": {"color": "tab:red", "linestyle": "--"},
    "default": {"color": "tab:green", "linewidth": 2.5},
}


def curves(ax, runs, labels):
    for label in labels:
        run, (family, variant) = runs[label], label.split(", ")
        style = {"color": COLOURS[family]} | STYLES.get(variant, {})
        steps = np.arange(1, len(run["norms"]) + 1)
        ax.semilogy(steps, run["norms"], label=f"{label} ({run['cycles']} iterations)", **style)
    ax.axhline(1e-5, color="black", linewidth=0.5)
    ax.set(xlabel="accepted step")
    ax.legend(fontsize="small", loc="upper right")


def draw_convergence(runs, path):
    figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
    curves(ax, runs, runs)
    ax.set(
        ylabel="gradient norm / Ha",
        title="H$_3$O$^+$, def2-TZVP / PB4-F1, protons from the core guess",
    )
    figure.savefig(path, dpi=110)


def draw_mixed(runs, path):
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    published = [label for label in runs if label.endswith("published")]
    curves(axes[0], runs, published + [label for label in runs if "coupling" in label])
    curves(axes[1], runs, [label for label in runs if "coupling" not in label])
    axes[0].set(ylabel="gradient norm / Ha", title="(a) electron-proton coupling on and off")
    axes[1].set(title="(b) one block of the Hessian exact")
    figure.suptitle("H$_5$O$_2^+$, def2-TZVP / PB4-F1, protons from the core guess")
    figure.savefig(path, dpi=110)


def draw_hessian(hessian, path):
    size, split = len(hessian), sum(label[0] == "electron" for label in hessian.labels)
    figure, ax = pyplot.subplots(figsize=(6.2, 5.2), layout="constrained")
    scale = colors.LogNorm(1e-6, 10, clip=True)
    image = ax.imshow(np.maximum(abs(hessian), 1e-12), norm=scale, cmap="viridis")
    for line in (ax.axhline, ax.axvline):
        line(split - 0.5, color="white", linewidth=1)
    middles = split / 2, (split + size) / 2
    names = f"{split} electronic rotations", f"{size - split} protonic rotations"
    ax.set_xticks(middles, names)
    ax.set_yticks(middles, names, rotation=90, va="center")
    ax.set_title("Exact Hessian of H$_3$O$^+$, def2-TZVP / PB4-D")
    figure.colorbar(image, label="absolute value / Ha")
    figure.savefig(path, dpi=110)
