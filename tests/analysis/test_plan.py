"""Plans against the loss of real containers, and channels recovered from their damage."""

import functools
import math

import pytest

import fecstream
from fecstream import FecError, plan
from fecstream_codecs.analysis.medium import Medium
from fecstream_codecs.analysis.planning.loss import Design, Prediction
from fecstream_codecs.analysis.planning.survey import from_container
from fecstream_codecs.analysis.probability import more_than
from support import KIB, MIB, damaged, overwritten, random_bytes, started_server

SIZE = 2 * MIB
DATA = random_bytes(SIZE)


def losses(pipeline, channel, trials):
    blob = fecstream.encode(DATA, pipeline)
    return sum(fecstream.recover(damaged(blob, channel, s)).report.lost for s in range(trials))


@pytest.mark.parametrize(
    ("channel", "trials"),
    [
        ("bsc(1e-5)", 30),
        ("awgn(8.5)", 10),
        ("erasure(1e-4)", 10),
        ("burst(64KiB,every=1MiB)", 6),
        ("burst(16,every=1KiB)", 6),
        ("burst(300KiB)", 6),
        ("bsc(1e-4) | burst(20KiB,every=300KiB)", 6),
        ("slip(1e-5)", 30),
        ("slip(2e-6,20KiB) | bsc(1e-5)", 15),
        ("gilbert(1e-6,1e-3)", 30),
        ("gilbert(1e-7,1e-5,good=1e-5)", 10),
    ],
)
@pytest.mark.slow
def test_real_containers_lose_no_more_than_predicted(channel, trials):
    best = plan(channel, 0.2, size=SIZE, memory=12 * MIB)
    assert best.loss <= 0.2
    assert len(fecstream.encode(DATA, best.pipeline)) / SIZE - 1 == pytest.approx(best.overhead)
    lost = losses(best.pipeline, channel, trials)
    assert more_than(lost - 1, trials, best.loss) > 0.01


@pytest.mark.parametrize(("channel", "parity"), [("bsc(1.2e-3)", 20), ("slip(1e-5)", 15)])
def test_predictions_are_close(channel, parity):
    design, trials = Design(parity, 4096), 30
    predicted = Prediction(design, Medium.parse(channel)).loss(SIZE)
    assert 0.05 < predicted < 0.9
    assert losses(str(design), channel, trials) / trials == pytest.approx(predicted, abs=0.27)


def test_the_plan_for_holes_has_little_to_spare():
    channel = "burst(64KiB,every=2MiB)"
    assert plan(channel, memory=8 * MIB).pipeline.startswith("rs(255,237,depth=4096)")
    assert losses("rs(255,240,depth=4096)", channel, 1) == 1


def test_cheapest_first_and_dearer_for_less_loss():
    loose, strict = (plan("bsc(1e-3)", loss) for loss in (1e-3, 1e-20))
    assert 1 / loose.capacity - 1 < loose.overhead < strict.overhead
    overheads = [found.overhead for found in (strict, *strict.runners_up)]
    assert overheads == sorted(overheads)
    assert all(0 < found.loss <= 1e-20 for found in (strict, *strict.runners_up))
    assert any(found.pipeline.startswith("rs(255,") for found in strict.runners_up)


@pytest.mark.parametrize(
    ("channel", "limits", "verdict"),
    [
        ("bsc(0.5)", {}, "capacity is 0, which rules out"),
        ("burst(1KiB,every=1KiB)", {}, "capacity is at most 0, which rules out"),
        ("bsc(0.1)", {"overhead": 0.8}, "less than 88.32% overhead: that rules out"),
        ("bsc(1e-3)", {"overhead": 0.02}, "the cheapest pipeline that meets the target takes"),
        ("burst(4MiB)", {"memory": 8 * MIB}, "in that memory"),
    ],
)
def test_when_nothing_will_do(channel, limits, verdict):
    refusal = plan(channel, **limits)
    assert refusal.pipeline is None
    assert verdict in refusal.verdict


@pytest.mark.parametrize("needs", [{"loss": 0}, {"loss": 1}, {"loss": math.nan}, {"size": 5}])
def test_impossible_needs(needs):
    with pytest.raises(ValueError, match=next(iter(needs))):
        plan("bsc(0.1)", **needs)


@functools.cache
def container(pipeline="default"):
    return fecstream.encode(random_bytes(4 * MIB), pipeline)


def estimated(channel, pipeline="default"):
    return Medium.parse(from_container([damaged(container(pipeline), channel)]).channel)


def test_estimating_noise():
    assert 0 < estimated("bsc(0)").flips < 2e-7
    assert estimated("bsc(1e-3)") == Medium(flips=pytest.approx(1e-3, rel=0.03))
    assert estimated("erasure(0.005)") == Medium(erasures=pytest.approx(0.005, rel=0.04))
    # Here every group is lost.
    assert estimated("bsc(3e-3)", "light") == Medium(flips=pytest.approx(3e-3, rel=0.15))


@pytest.mark.parametrize(("size", "slack"), [(64 * KIB, 256), (300, 256), (200 * KIB, 9 * KIB)])
def test_estimating_holes_in_noise(size, slack):
    medium = estimated(f"bsc(1e-4) | burst({size},every=1MiB)")
    (hole,) = medium.holes
    assert size <= hole.size <= size + slack
    assert hole.every == pytest.approx(MIB, abs=slack)
    assert 0.9e-4 < medium.flips < (1.2e-4 if slack < KIB else 3e-4)


def test_estimating_a_hole_that_takes_whole_groups():
    blob = overwritten(container(), 500_000, bytes(2_500_000))
    assert Medium.parse(from_container([blob]).channel).holes[0].size == pytest.approx(
        2_500_000, abs=9 * KIB
    )


def test_estimating_fades_and_slips():
    (fade,) = estimated("gilbert(3e-6,1e-4)").fades
    assert (fade.enter, fade.leave) == pytest.approx((3e-6, 1e-4), rel=0.35)
    medium = estimated("slip(1e-5,50)")
    assert medium.slips[0] == pytest.approx((1.3e-5, 50), rel=0.35)
    assert medium.flips < 1e-6
    assert not medium.holes


def test_a_plan_from_a_file_survives_what_the_file_did_not(tmp_path):
    channel, path = "burst(100KiB,every=1MiB) | bsc(1e-5)", tmp_path / "lost.fec"
    path.write_bytes(damaged(container("light"), channel))
    best = plan(source=path, memory=8 * MIB)
    assert "of them lost" in best.evidence[0]
    assert losses(best.pipeline, channel, 2) == 0


def test_a_plan_from_a_servers_counters():
    with started_server() as server, fecstream.Client(server.address) as client:
        url = f"http://{server.metrics_address}"

        def seen_after(channel):
            client.decode(damaged(container(), channel))
            return Medium.parse(plan(source=f"{url}/metrics", memory=8 * MIB).channel)

        with pytest.raises(FecError, match="decoded nothing yet"):
            plan(source=url)
        # The counters add up, so each rate is an average over all the containers so far.
        assert seen_after("bsc(4e-6)") == Medium(flips=pytest.approx(4e-6, rel=0.3))
        (hole,) = seen_after("burst(100KiB,every=1MiB)").holes
        assert hole.size == pytest.approx(100 * KIB, rel=0.3)


@pytest.mark.parametrize("cut", range(131, 160, 7))
def test_a_survey_reads_nothing_before_the_start_of_its_input(cut):
    blob = fecstream.encode(bytes(20_000))
    assert " 0 wrong bits" in " " + from_container([blob[cut:]]).evidence[1]
