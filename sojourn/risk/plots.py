"""Line and bar charts as SVG text, so that a page needs no plotting library and no other file."""

import html
import math
from collections.abc import Callable, Sequence

_WIDTH, _HEIGHT = 560, 320
#: The edges of the area that is drawn in.
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 480, 14, 276
_TICKS, _BAR, _LONGEST_LABEL = 5, 22, 22
#: From a fall in volatility to a rise, in colours that colour-blind readers can also part.
_FALL, _NONE, _RISE = (33, 102, 172), (40, 40, 40), (214, 96, 20)


def _scale(
    values: Sequence[float], start: float, end: float
) -> tuple[Callable[[float], float], list[float]]:
    """From a value to its coordinate, for a range that holds 0; and round values for ticks."""
    low, high = min(*values, 0.0), max(*values, 0.0)
    rough = (high - low) / _TICKS or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(each for each in (1, 2, 5, 10, 20) if power * each >= rough)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    last += first == last
    ticks = [k * step for k in range(first, last + 1)]
    return lambda x: round(start + (end - start) * (x / step - first) / (last - first), 1), ticks


def _short(number: float) -> str:
    size, suffix = next(
        ((x, word) for x, word in ((1e9, "bn"), (1e6, "m"), (1e4, "k")) if abs(number) >= x),
        (1, ""),
    )
    return f"{number / (1e3 if suffix == 'k' else size):,.6g}{suffix}"


def _text(x: float, y: float, words: str, anchor: str = "middle", colour: str = "#444") -> str:
    start = f'<text x="{x}" y="{y}" dy=".35em" text-anchor="{anchor}" fill="{colour}">'
    return f"{start}{html.escape(words)}</text>"


def _rule(x1: float, y1: float, x2: float, y2: float, strong: bool) -> str:
    colour = "#888" if strong else "#e3e6ea"
    return f'<line x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}" stroke="{colour}"/>'


def _figure(title: str, height: float, parts: Sequence[str]) -> str:
    title = html.escape(title)
    return (
        f'<figure><figcaption>{title}</figcaption><svg role="img" aria-label="{title}" '
        f'viewBox="0 0 {_WIDTH} {height}" font-size="12">{"".join(parts)}</svg></figure>'
    )


def lines(
    title: str,
    across: str,
    xs: Sequence[float],
    series: Sequence[tuple[float, str, Sequence[float]]],
) -> str:
    """Each series has a number that sets its colour, a label, and a value for each of `xs`."""
    x_of, x_ticks = _scale(xs, _LEFT, _RIGHT)
    y_of, y_ticks = _scale([y for _, _, ys in series for y in ys], _BOTTOM, _TOP)
    parts = [_text((_LEFT + _RIGHT) / 2, _HEIGHT - 10, across)]
    for tick in x_ticks:
        x = x_of(tick)
        parts += _rule(x, _TOP, x, _BOTTOM, not tick), _text(x, _BOTTOM + 13, _short(tick))
    for tick in y_ticks:
        y = y_of(tick)
        parts += _rule(_LEFT, y, _RIGHT, y, not tick), _text(_LEFT - 6, y, _short(tick), "end")
    widest = max(abs(tone) for tone, _, _ in series) or 1.0
    for k, (tone, label, ys) in enumerate(reversed(series)):
        red, green, blue = _RISE if tone > 0 else _FALL if tone else _NONE
        colour = f"rgba({red},{green},{blue},{0.4 + 0.6 * abs(tone) / widest if tone else 1:.2f})"
        points = " ".join(f"{x_of(x)},{y_of(y)}" for x, y in zip(xs, ys, strict=True))
        line, y = f'fill="none" stroke="{colour}" stroke-width="2"', _TOP + 6 + 16 * k
        parts.append(f'<polyline points="{points}" {line}/><path d="M{_RIGHT + 8} {y}h14" {line}/>')
        parts.append(_text(_RIGHT + 26, y, label, "start"))
    return _figure(title, _HEIGHT, parts)


def bars(title: str, values: Sequence[tuple[str, float]]) -> str:
    left, bottom = 2 * _LEFT, _TOP + _BAR * len(values)
    x_of, ticks = _scale([x for _, x in values], left, _WIDTH - 30)
    parts: list[str] = []
    for tick in ticks:
        x = x_of(tick)
        parts += _rule(x, _TOP, x, bottom, not tick), _text(x, bottom + 13, _short(tick))
    for k, (label, value) in enumerate(values):
        (start, end), y = sorted((x_of(0), x_of(value))), _TOP + _BAR * k
        label = label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
        parts.append(_text(left - 6, y + _BAR / 2, label, "end"))
        parts.append(
            f'<rect x="{start}" y="{y + 3}" width="{end - start:.1f}" height="{_BAR - 6}" '
            f'fill="rgb{_FALL if value > 0 else _RISE}"><title>{value:,.6g}</title></rect>'
        )
    return _figure(title, bottom + 26, parts)
