"""The state graph as inline SVG, with the number of moves on each arrow."""

import math
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from html import escape

import numpy as np

_CHARACTER, _LINE = 8.2, 17
_ARROWHEAD = (
    '<marker id="head" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="7" markerHeight="7" '
    'orient="auto"><path d="M0 0L10 5L0 10z" fill="#444"/></marker>'
)


def _text(centre: Iterable[float], text: str, more: str = "") -> str:
    x, y = centre
    return f'<text x="{x:.0f}" y="{y + 5:.0f}" text-anchor="middle" {more}>{escape(text)}</text>'


def _clear_spot(arrows: list[np.ndarray], own: int) -> np.ndarray:
    """The point on an arrow that is nearest its middle while clear of the other arrows."""
    spots = arrows[own][7:-7]
    others = np.concatenate([np.full((1, 2), np.inf), *arrows[:own], *arrows[own + 1 :]])
    clearance = np.linalg.norm(spots[:, None] - others[None], axis=2).min(axis=1)
    off_centre = np.abs(np.linspace(-0.7, 1.3, len(spots)))
    return spots[np.argmax(np.minimum(clearance, 15) - off_centre)]


def state_diagram(states: Sequence[Hashable], moves: Mapping[tuple[int, int], int]) -> str:
    """The states lie on an ellipse, so that no arrow runs through a third one."""
    size, left = len(states), {source for source, _ in moves}
    lines = [textwrap.wrap(str(state), 18) or [""] for state in states]
    halves = np.array(
        [[max(map(len, x)) * _CHARACTER / 2 + 18, len(x) * _LINE / 2 + 11] for x in lines]
    )
    angle = math.pi * (1 + 1 / size + 2 * np.arange(size) / size) if size > 2 else [math.pi, 0]
    radius = np.array([130 + 22 * size + halves[:, 0].max(), 30 + 26 * size + halves[:, 1].max()])
    centres = np.column_stack([np.cos(angle), np.sin(angle)])[:size] * radius

    shapes, arrows = [], []
    for source, target in moves:
        along = centres[target] - centres[source]
        along /= np.hypot(*along)
        aside = np.array([-along[1], along[0]]) * 9 * ((target, source) in moves)
        # Each end stops just outside its box.
        out, back = (1 / np.abs(along / halves[k]).max() + 8 for k in (source, target))
        start, end = centres[source] + aside + out * along, centres[target] + aside - back * along
        shapes.append(
            f'<path d="M{start[0]:.0f} {start[1]:.0f}L{end[0]:.0f} {end[1]:.0f}" stroke="#444" '
            'stroke-width="1.4" marker-end="url(#head)"/>'
        )
        arrows.append(np.linspace(start, end, 41))
    halo = 'stroke="#fff" stroke-width="7" paint-order="stroke"'
    numbers = [
        _text(_clear_spot(arrows, k), f"{count:,}", halo) for k, count in enumerate(moves.values())
    ]
    for state, ((x, y), (width, height)) in enumerate(zip(centres, halves, strict=True)):
        shapes.append(
            f'<rect x="{x - width:.0f}" y="{y - height:.0f}" width="{2 * width:.0f}" '
            f'height="{2 * height:.0f}" rx="7" stroke="#444" '
            f'fill="{"#dcecf7" if state in left else "#e4e4e4"}"/>'
        )
        top = y - (len(lines[state]) - 1) * _LINE / 2
        shapes += [_text((x, top + k * _LINE), line) for k, line in enumerate(lines[state])]
    corner = (centres - halves).min(axis=0) - 6
    width, height = (centres + halves).max(axis=0) + 6 - corner
    return (
        f'<svg role="img" aria-label="State diagram" width="{width:.0f}" font-size="14" '
        f'viewBox="{corner[0]:.0f} {corner[1]:.0f} {width:.0f} {height:.0f}">'
        f"{_ARROWHEAD}{''.join(shapes + numbers)}</svg>"
    )
