"""A suite's rows in Markdown, with the figures of the slower back ends beside them."""


def lines(columns):
    """`columns` has the rows of each back end, best first. The best is set against the peer."""
    best, *others = (name for name, rows in columns.items() if rows)
    yield _line(["Work", "fecstream", "Peer", "Ratio", "Target", *(f"`{name}`" for name in others)])
    yield "|---" * (5 + len(others)) + "|"
    for index, row in enumerate(columns[best]):
        ratio = f"**{figure(row.ratio)}**" if row.missed else figure(row.ratio)
        target = "" if row.target is None else f"{'≤ ' * row.at_most}{row.target:g}"
        ours, peer = (f"{figure(value)} {row.unit}" for value in (row.ours, row.peer))
        slower = [figure(columns[name][index].ours) for name in others]
        work = row.work.replace("|", "\\|")
        yield _line([work, ours, f"{row.peer_name}: {peer}", ratio, target, *slower])


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _line(cells):
    return f"| {' | '.join(cells)} |"
