"""The results of a run, as a Markdown table and as a chart."""

from dataclasses import dataclass

_OURS, _THEIRS = "#1f6fb2", "#b4b9bf"


@dataclass(frozen=True)
class Target:
    """A limit on a ratio or a figure, from one side. Without one, nothing is judged."""

    at_least: float | None = None
    at_most: float | None = None

    def cells(self, value, unit):
        if self.at_most is not None:
            return f"≤ {self.at_most:,}{unit}", "met" if value <= self.at_most else "**missed**"
        if self.at_least is not None:
            return f"≥ {self.at_least:,}{unit}", "met" if value >= self.at_least else "**missed**"
        return "", ""


@dataclass(frozen=True)
class Figure:
    """A measurement that has no peer."""

    job: str
    value: float | str
    unit: str
    target: Target

    def cells(self):
        shown = self.value if isinstance(self.value, str) else _number(self.value) + self.unit
        return self.job, shown, "", "", *self.target.cells(self.value, self.unit)


@dataclass(frozen=True)
class Race:
    """The times of fastinfl and a peer. Races with the same ``chart`` title share a panel."""

    job: str
    ours: float
    peer: str
    theirs: float
    target: Target
    chart: str | None

    def cells(self):
        free = self.target == Target()
        faster = self.theirs >= self.ours if free else self.target.at_most is None
        ratio = self.theirs / self.ours if faster else self.ours / self.theirs
        shown = f"{ratio:,.{(ratio < 20) + (ratio < 2)}f}× {'faster' if faster else 'its time'}"
        peer = f"{self.peer}: {_seconds(self.theirs)}"
        return self.job, _seconds(self.ours), peer, shown, *self.target.cells(ratio, "×")


def _number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _seconds(value):
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{_number(value * scale)} {unit}"


def table(results):
    """The lines of a Markdown table."""
    rows = [("job", "time", "peer", "ratio", "target", "result"), ("---",) * 6]
    rows += [result.cells() for result in results]
    return ["| " + " | ".join(row) + " |" for row in rows]


def _draw_panel(ax, title, races):
    ours = max(race.ours for race in races)  # the least flattering of our times for this job
    peers = sorted((race.theirs, race.peer.replace("`", "")) for race in races)
    times, names = zip((ours, "fastinfl"), *peers, strict=True)
    bars = ax.barh(names, times, height=0.7, color=[_OURS] + [_THEIRS] * len(peers))
    notes = [f"{_seconds(time)}, {time / ours:,.{time < 10 * ours:d}f}× as long" for time in times]
    ax.bar_label(bars, [_seconds(ours), *notes[1:]], padding=4)
    ax.set(xlim=(0, 1.45 * max(times)), xticks=[], ylim=(len(times) - 0.5, -0.5))
    ax.set_title(title, loc="left", fontweight="bold", fontsize=11)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def draw_chart(results, path, cores):
    """Draw a panel of bars for each charted job. Returns whether there was any."""
    import matplotlib.figure

    panels = {}
    for result in results:
        if isinstance(result, Race) and result.chart:
            panels.setdefault(result.chart, []).append(result)
    if not panels:
        return False
    heights = [len(races) + 1 for races in panels.values()]
    size = (7.5, 0.3 * sum(heights) + 0.45 * len(panels) + 0.4)
    figure = matplotlib.figure.Figure(figsize=size, dpi=130, layout="constrained")
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for ax, (title, races) in zip(axes, panels.items(), strict=True):
        _draw_panel(ax, title, races)
    note = f"Time on {cores} cores, with the fit. Shorter is better; each job has its own scale."
    figure.supxlabel(note, fontsize=9, color="#555555")
    figure.savefig(path)
    return True
