"""The benchmarks' tables, plots and record of the hardware."""

import os
import platform
import re
import textwrap
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter


def hardware() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "processor": named[1] if named else platform.processor(),
        "cores": os.cpu_count(),
        "backend": jax.default_backend(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "versions": {
            name: version(name)
            for name in ("jsetclass", "jax", "numpyro", "numpy", "scipy", "mapie", "crepes")
        },
    }


def _ratio(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 10 else f"{ratio:.2f}x"


def _seconds(seconds: float) -> str:
    return f"{seconds:,.0f}" if seconds >= 10 else f"{seconds:.2g}"


def speed_table(lines: list[dict[str, Any]]) -> str:
    rows = [
        "| Work | Beside | Ours: first, later (s) | Peer, later (s) | Ratio | Largest difference |",
        "|---" * 6 + "|",
    ]
    for before, line in zip([{}, *lines], lines, strict=False):
        difference = "" if line["difference"] is None else format(line["difference"], ".1g")
        cells = [
            "" if line["work"] == before.get("work") else line["work"],
            line["peer"],
            f"{_seconds(line['ours_first'])}; {_seconds(line['ours_later'])}",
            _seconds(line["peer_later"]),
            _ratio(line["ratio"]),
            difference if line["agrees"] else f"{difference} DISAGREES",
        ]
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def scale_table(series: dict[str, list[dict[str, float]]]) -> str:
    rows = [
        f"| {name} | {point['value']:,} | {_seconds(point['first'])} | "
        f"{_seconds(point['later'])} | {point['peak_gb']:.2f} |"
        for name, points in series.items()
        for point in points
    ]
    return "\n".join(
        ["| Series | Size | First (s) | Later (s) | Peak memory (GB) |", "|---" * 5 + "|", *rows]
    )


def speed_plot(lines: list[dict[str, Any]]) -> Figure:
    figure = Figure((10, 1.2 + 0.5 * len(lines)), layout="constrained")
    ax = figure.subplots()
    place = range(len(lines))
    ax.plot([line["ratio"] for line in lines], place, "o", color="#0072B2", label="later calls")
    ax.plot(
        [line["ratio_first"] for line in lines],
        place,
        "s",
        color="#E69F00",
        mfc="none",
        label="first call",
    )
    ax.set_yticks(
        place,
        [f"{line['work']}\nbeside {line['peer'].split(' (')[0]}" for line in lines],
        fontsize=8,
    )
    ax.set(xscale="log", xlabel="the peer's time over ours", ylim=(len(lines) - 0.5, -0.5))
    ax.grid(color="0.92")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def scale_plot(series: dict[str, list[dict[str, float]]]) -> Figure:
    figure = Figure((3 * len(series), 5.5), layout="constrained")
    for (time, memory), (name, points) in zip(
        figure.subplots(2, len(series), squeeze=False).T, series.items(), strict=True
    ):
        size, first, later, peak = (
            [point[key] for point in points] for key in ("value", "first", "later", "peak_gb")
        )
        time.loglog(size, first, "s--", color="#E69F00", label="first call")
        time.loglog(size, later, "o-", color="#0072B2", label="later call")
        time.set(title=textwrap.fill(name, 25), ylabel="seconds", ylim=(0.01, 300))
        memory.semilogx(size, peak, "o-", color="#009E73")
        memory.set(
            ylim=(0, max(3, 1.1 * max(peak))),
            ylabel="peak memory (GB)",
            xlabel=name.split("by ")[-1],
        )
        for ax in (time, memory):
            ax.set_xticks(size, [f"{value:,}" for value in size])
            ax.xaxis.set_minor_formatter(NullFormatter())
    figure.axes[0].legend(frameon=False)
    return figure
