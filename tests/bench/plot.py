"""Draws the game's ladder as a small SVG: the p99 round trip against the number of players."""

import math

from tests.bench.subjects import BASELINE, DIRECT, ENVOY, NAMES, TREE

WIDTH, HEIGHT = 640, 320
LEFT, RIGHT, TOP, BOTTOM = 52, 620, 62, 274
#: Both axes are logarithmic. A line that leaves the top is cut off there.
MILLISECONDS = 0.5, 1, 2, 5, 10, 20, 50, 100
PLAYERS = 10, 20, 30, 50, 100, 200, 300, 500, 1000
COLOURS = {DIRECT: "#777", TREE: "#0b62c4", BASELINE: "#d9822b", ENVOY: "#9a4fb5"}


def draw(found, limit):
    """`found` has each subject's steps, and `limit` is the round trip that gets a dashed line."""
    counts = [step.clients for steps in found.values() for step in steps]
    fewest, most = min(counts) / 1.1, max(counts) * 1.1

    def x(players):
        return _scale(players, fewest, most, LEFT, RIGHT)

    def y(ms):
        return _scale(
            min(max(ms, MILLISECONDS[0]), 1e5), MILLISECONDS[0], MILLISECONDS[-1], BOTTOM, TOP
        )

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}"'
        ' font-family="sans-serif" font-size="12" fill="#333">',
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>',
        f'<clipPath id="frame"><rect y="{TOP}" width="{WIDTH}" height="{HEIGHT}"/></clipPath>',
        _text(LEFT, 22, "Round trip of a datagram, p99 in ms", 'font-size="14" font-weight="bold"'),
        _text(
            (LEFT + RIGHT) / 2,
            HEIGHT - 10,
            "Players on one worker, each sending 30 datagrams a second",
            'text-anchor="middle"',
        ),
    ]
    for ms in MILLISECONDS:
        style = 'stroke="#333" stroke-dasharray="4"' if ms == limit else 'stroke="#e4e4e4"'
        parts.append(f'<path d="M{LEFT} {y(ms)}H{RIGHT}" {style}/>')
        parts.append(_text(LEFT - 8, y(ms) + 4, ms, 'text-anchor="end"'))
    for players in PLAYERS:
        if fewest <= players <= most:
            parts.append(f'<path d="M{x(players)} {TOP}V{BOTTOM}" stroke="#e4e4e4"/>')
            parts.append(_text(x(players), BOTTOM + 17, players, 'text-anchor="middle"'))
    for place, (key, steps) in enumerate(found.items()):
        pen = f'fill="none" stroke="{COLOURS[key]}" stroke-width="{3 if key == TREE else 1.5}"'
        points = " ".join(f"{x(step.clients)},{y(step.p99)}" for step in steps)
        parts.append(f'<polyline points="{points}" {pen} clip-path="url(#frame)"/>')
        parts.append(f'<path d="M{LEFT + 110 * place} 41h20" {pen}/>')
        parts.append(_text(LEFT + 110 * place + 26, 45, NAMES[key]))
    return "\n".join([*parts, "</svg>", ""])


def _scale(value, least, most, start, end):
    return round(start + (end - start) * math.log(value / least) / math.log(most / least))


def _text(x, y, words, style=""):
    return f'<text x="{x:g}" y="{y:g}" {style}>{words}</text>'
