"""A tree's nodes and exits as a diagram."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dynest.report.drawing import Plot, colour_of
from dynest.report.rendered import TREE_TITLE
from dynest.spec.decision_tree import TreeSection

_EXITS: dict[str, tuple[str, Any]] = {"costly": (colour_of(1), "-"), "free": (colour_of(0), "--")}


def tree_diagram(tree: TreeSection) -> Plot:
    exits = {
        name: {"costly": node.costly and node.costly.to, "free": node.free}
        for name, node in tree.nodes.items()
    }
    below = {name: [to for to in own.values() if to] for name, own in exits.items()}
    order = [name for name in below if not any(name in each for each in below.values())]
    depth, waiting, order = dict.fromkeys(order, 0), order, []
    while waiting:
        order.append(name := waiting.pop())
        depth.update(dict.fromkeys(below[name], depth[name] + 1))
        waiting += reversed(below[name])
    leaves = [name for name in order if not below[name]]
    height = {name: -float(number) for number, name in enumerate(leaves)}
    for name in reversed(order):
        if below[name]:
            height[name] = sum(height[to] for to in below[name]) / len(below[name])

    levels = max(depth.values()) + 1
    figure = Figure(figsize=(min(max(8.6, 1.5 * levels), 60), min(0.6 + 0.62 * len(leaves), 60)))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, levels - 0.5), ylim=(0.4 - len(leaves), 0.9))
    axes.set_axis_off()
    for name, node in tree.nodes.items():
        x, y = depth[name], height[name]
        for kind, to in exits[name].items():
            if to:
                colour, style = _EXITS[kind]
                axes.plot([x, x, x + 1], [y, height[to], height[to]], style, color=colour)
        box = {"boxstyle": "round,pad=0.4", "fc": "white" if below[name] else "#eeeeee"}
        text = f"{name}\n{node.years} year{'s' * (node.years != '1')}"
        axes.text(x, y, text, ha="center", va="center", fontsize=8, bbox={**box, "ec": "#555555"})
    keys = [Line2D([], [], color=colour, linestyle=style) for colour, style in _EXITS.values()]
    figure.legend(keys, [f"{kind} exit" for kind in _EXITS], loc="upper left", frameon=False)
    caption = "Agents start on the left, and never go back. Grey nodes are final."
    return Plot(TREE_TITLE, caption, figure)
