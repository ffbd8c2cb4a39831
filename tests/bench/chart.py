"""Draws docs/performance.svg from the table of queries in docs/performance.md."""

import math
import re
from html import escape
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
ROW = re.compile(r"^\| (Lists|XMark) \| ([\w ]+) \|.*\| ([\d.]+) \|$", re.MULTILINE)
COLOURS = {"Lists": "#2b6cb0", "XMark": "#c05621"}
LEFT, DECADE, TOP, PITCH = 190, 240, 50, 18


def across(ratio: float) -> float:
    return LEFT + DECADE * math.log10(ratio)


def text(x: float, y: float, content: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(content)}</text>'


def main() -> None:
    rows = ROW.findall((DOCS / "performance.md").read_text())
    bottom = TOP + PITCH * len(rows)
    parts = [text(LEFT, 20, "Times as fast as the faster of BaseX and Saxon-HE, capped at 100")]
    for tick in (1, 2, 5, 10, 20, 50, 100):
        parts.append(f'<path d="M{across(tick):.0f} {TOP - 6}V{bottom}" stroke="#ddd"/>')
        parts.append(text(across(tick), TOP - 10, str(tick), "middle"))
    for at, (workload, query, ratio) in enumerate(rows):
        y, end = TOP + PITCH * at, across(float(ratio))
        parts.append(text(LEFT - 8, y + 11, f"{workload}: {query}", "end"))
        parts.append(f'<path d="M{LEFT} {y + 7}H{end:.0f}" stroke="{COLOURS[workload]}" stroke-width="12"/>')
        parts.append(text(max(end, LEFT) + 5, y + 11, ratio))
    size = f'width="{across(100) + 50:.0f}" height="{bottom + 10}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    (DOCS / "performance.svg").write_text("\n".join([head, f'<rect {size} fill="white"/>', *parts, "</svg>\n"]))


if __name__ == "__main__":
    main()
