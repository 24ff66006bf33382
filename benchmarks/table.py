"""The rows of all back ends, side by side in Markdown."""


def header(backends):
    columns = ["Work", "Peer", "Target"]
    for name in backends:
        columns += [f"`{name}`", "Ratio", "Of copy"]
    return f"{_line(columns)}\n{'|---' * len(columns)}|"


def line(rows, copy_speed):
    """`rows` has one for each back end, or None. The first gives the peer and the target."""
    best = rows[0]
    target = "" if best.target is None else f"{'≤ ' * best.at_most}{best.target:g}"
    work = best.work.replace("|", "\\|")
    cells = [work, f"{best.peer_name}: {figure(best.peer)} {best.unit}", target]
    for row in rows:
        cells += _cells(row, copy_speed, row is best) if row else [""] * 3
    return _line(cells)


def _cells(row, copy_speed, has_target):
    speed = row.megabytes_a_second
    return [
        figure(row.ours),
        f"**{figure(row.ratio)}**" if has_target and row.missed else figure(row.ratio),
        "" if speed is None else f"{float(f'{100 * speed / copy_speed:.2g}'):g}%",
    ]


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _line(cells):
    return f"| {' | '.join(cells)} |"
