"""Draws the figures of the manual: `python docs/figures/redraw.py [FOLDER]`."""

import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fecstream
from fecstream_codecs.analysis.probability import any_of, entropy

CROSSOVER = 0.075
HAMMING = ("hamming(7,4)", "hamming(15,11)", "hamming(31,26)", "hamming(127,120)")
GOLAY = ("golay(23,12)", "golay(24,12)")
SIMPLE = ("hamming(7,4)", "repeat(3)", "repeat(5)", "repeat(7)", "repeat(9)", "repeat(15)")
BCH = ("bch(63,30)", "bch(31,11)", "bch(63,18)", "bch(511,103)", "bch(1023,278)", "bch(1023,208)")
LDPC = "ldpc(regular,20000,10000,decoder=sum-product)"
# Each rate, and an Eb/N0 at which it still fails.
DVB_S2 = {"1/4": 0.05, "1/2": 0.75, "3/4": 2.05, "9/10": 3.6}
# Each has words of 124 bytes. ARQ sends one up to 8 more times.
SCHEMES = {
    "FEC": ("bch(1322,992)", 0),
    "ARQ": ("crc(crc32c,124)", 8),
    "Both": ("crc(crc32c,124) | bch(1112,1024)", 8),
}


def error_probabilities(figure):
    rates = np.geomspace(1e-5, 0.5, 40)
    undetected, hamming, golay = figure.subplots(1, 3, sharey=True)
    for axes, codes in (hamming, HAMMING), (golay, GOLAY):
        for code in codes:
            facts = [fecstream.analyze(code, f"bsc({p})") for p in rates]
            (line,) = axes.loglog(rates, [fact.p_uncorrected for fact in facts], label=code)
            if axes is hamming:
                undetected.loglog(rates, [fact.p_undetected for fact in facts], label=code)
            uncoded = [any_of(facts[0].k, p) for p in rates]
            colour = line.get_color() if axes is hamming else "grey"
            axes.loglog(rates, uncoded, "--", color=colour, linewidth=0.8)
        axes.plot([], [], "--", color="grey", label="k bits, uncoded")
    titles = "Hamming: undetected", "Hamming: uncorrected", "Golay: uncorrected"
    for axes, title in zip((undetected, hamming, golay), titles, strict=True):
        axes.set(title=title, xlabel="Bit error rate of the channel", ylim=(1e-15, 2))
    undetected.set_ylabel("Probability for a word")


def bounds(figure):
    axes, distances = figure.subplots(), np.linspace(0, 1, 201)
    axes.plot(distances, 1 - distances, label="Singleton: none above")
    axes.plot(distances, [1 - entropy(d / 2) for d in distances], label="Hamming: none above")
    reached = [1 - entropy(min(d, 0.5)) for d in distances]
    axes.plot(distances, reached, label="Gilbert-Varshamov: some reach it")
    for code in "bch(1023,923)", "bch(1023,513)", "bch(1023,208)":
        facts = fecstream.analyze(code)
        place = facts.d_lower_bound / facts.n, facts.rate
        axes.plot(*place, "kx", label="BCH, at its designed distance" * (facts.k == 923))
        axes.annotate(code, place, (-8, -14), textcoords="offset points", size=8, ha="center")
    axes.set(title="Long binary codes", xlabel="Distance / n", ylabel="Rate")
    axes.set(xlim=(-0.05, 1), ylim=(0, 1))


def ldpc_against_algebraic_codes(figure, bits=2_000_000):
    axes, capacity = figure.subplots(), 1 - entropy(CROSSOVER)
    for name, marker, codes in (
        ("Repetition and Hamming", "s", SIMPLE),
        ("BCH", "x", BCH),
        ("Regular LDPC, n = 20,000", "o", [LDPC]),
    ):
        (line,) = axes.plot([], [], marker, label=name)
        for code in codes:
            words = max(1, bits // fecstream.Code(code).k)
            (point,) = fecstream.simulate(code, f"bsc({CROSSOVER})", words=words, errors=50)
            place = point.rate, point.ber or 1 / bits
            axes.plot(*place, marker if point.ber else "v", color=line.get_color())
            label = "LDPC" if code == LDPC else code
            axes.annotate(label, place, (5, -3), textcoords="offset points", size=8)
    axes.plot([], [], "kv", label=f"No errors in {bits:,} bits")
    residual = np.geomspace(1e-7, CROSSOVER, 100)
    axes.semilogy([capacity / (1 - entropy(p)) for p in residual], residual, "k", label="Shannon")
    axes.set(title=f"bsc({CROSSOVER})", xlabel="Rate", ylabel="Bit error rate after decoding")
    axes.set(xlim=(0, 1), ylim=(2e-7, 0.2))


def dvb_s2_against_shannon(figure, words=400):
    axes = figure.subplots()
    for rate, start in DVB_S2.items():
        code, points = f"dvb-s2({rate})", []
        limit = fecstream.analyze(code, "awgn(1)").shannon_limit_db
        for ebn0 in np.arange(start, start + 0.8, 0.05):
            (point,) = fecstream.simulate(code, f"awgn({ebn0:.2f})", words=words, errors=30)
            points.append((ebn0, point.fer or 0.5 / words))
            if not point.fer:
                break
        gap = next(ebn0 for ebn0, failures in points if failures <= 0.01) - limit
        label = f"Rate {rate}: {gap:.1f} dB from the limit"
        (line,) = axes.semilogy(*zip(*points, strict=True), ".-", label=label)
        axes.axvline(limit, linestyle="--", color=line.get_color(), linewidth=0.8)
    axes.plot([], [], "--", color="grey", label="Shannon's limit for BPSK at that rate")
    axes.set(title="DVB-S2, normal frames", xlabel="Eb/N0, dB", ylabel="Frame error rate")
    axes.set(ylim=(1 / words, 1.5), xlim=(-1, 6))


def retransmission(figure, words=4000):
    (throughput, lost), rates = figure.subplots(1, 2), np.geomspace(1e-5, 0.04, 37)
    channels = [f"bsc({p})" for p in rates]
    for name, (pipeline, retransmit) in SCHEMES.items():
        points = fecstream.simulate(
            pipeline, channels, words=words, errors=0, retransmit=retransmit
        )
        label = f"{name}: {pipeline}"
        throughput.semilogx(rates, [point.throughput for point in points], ".-", label=label)
        lost.semilogx(rates, [point.fer for point in points], ".-", label=name)
    throughput.plot(rates, [1 - entropy(p) for p in rates], "k--", lw=0.8, label="Capacity")
    throughput.set(xlabel="Bit error rate of the channel", ylabel="Data bits for each bit sent")
    lost.set(xlabel="Bit error rate of the channel", ylabel="Share of words never delivered")


def deciding_rows():
    """The work, the peer and the ratio in each row of the first table of performance.md."""
    page = (Path(__file__).parents[1] / "performance.md").read_text()
    table = re.search(r"(?m)^\|---.*\n((?:\|.*\n)+)", page)[1]
    rows = (re.sub("[`*]", "", line).strip("| ").split(" | ") for line in table.splitlines())
    return [(work, peer.split(":")[0], float(ratio)) for work, _, peer, ratio in rows]


def speed(figure):
    axes, (works, peers, ratios) = figure.subplots(), zip(*deciding_rows(), strict=True)
    places, ratios = np.arange(len(works)), np.array(ratios)
    for name, colour, chosen in ("Faster", "C0", ratios >= 1), ("Slower", "C1", ratios < 1):
        bars = axes.barh(places[chosen], ratios[chosen] - 1, left=1, color=colour, label=name)
        labels = [f"{ratios[i]:g} times {peers[i]}" for i in places[chosen]]
        axes.bar_label(bars, labels, padding=3, size=8)
    axes.set(xscale="log", xlim=(0.02, 2000), xlabel="fecstream's speed divided by its peer's")
    axes.set_xticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    axes.set_yticks(places, works, size=9)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()


FIGURES = {
    "speed.png": (speed, (10, 5)),
    "error-probabilities.png": (error_probabilities, (11, 4)),
    "bounds.png": (bounds, (6.5, 4)),
    "ldpc.png": (ldpc_against_algebraic_codes, (8, 5)),
    "dvb-s2.png": (dvb_s2_against_shannon, (9, 4)),
    "retransmission.png": (retransmission, (10, 4)),
}


def save(draw, size, path):
    draw(figure := Figure(figsize=size, layout="constrained"))
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    for name, (draw, size) in FIGURES.items():
        save(draw, size, folder / name)
