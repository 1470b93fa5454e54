import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.audio.blocks import cut
from loudar_jax.hybrid.waveform import segments as windowing
from loudar_jax.hybrid.waveform.segments import Layout, plan_segments

layouts = st.builds(
    lambda context, fade, spare: Layout(context + 3 * fade + spare, context, fade),
    st.integers(0, 20),
    st.integers(1, 10),
    st.integers(0, 30),
)
lengths = st.integers(1, 500)


def join(results, coherent):
    return (block.T for block in windowing.join(((segment, x.T) for segment, x in results), coherent))


@given(lengths, layouts)
def test_segments_are_full_few_and_have_their_context(samples, layout):
    segments = plan_segments(samples, layout)
    assert (segments[0].start, segments[0].keep_from, segments[-1].stop) == (0, 0, samples)
    assert {segment.stop - segment.start for segment in segments} == {min(samples, layout.length)}
    for earlier, later in itertools.pairwise(segments):
        assert later.keep_from - later.start >= layout.context
        assert earlier.stop - later.keep_from == earlier.fade_out == layout.fade
    if len(segments) > 1:
        reach_of_one_fewer = layout.length + (len(segments) - 2) * (layout.length - layout.context - layout.fade)
        assert reach_of_one_fewer < samples


@given(lengths, layouts, st.integers(1, 100), st.booleans())
def test_cutting_then_joining_gives_the_input_back(samples, layout, block, coherent):
    audio = np.random.default_rng(0).standard_normal((samples, 2), np.float32)
    segments = plan_segments(samples, layout)
    pieces = cut(np.split(audio, range(block, samples, block)), [(s.start, s.stop) for s in segments])
    joined = np.concatenate(list(join(zip(segments, pieces, strict=True), coherent)))
    np.testing.assert_array_equal(joined, audio)


@given(lengths, layouts)
def test_segments_that_disagree_are_faded_without_a_step(samples, layout):
    results = [(s, np.full((s.stop - s.start, 1), s.number, np.float32)) for s in plan_segments(samples, layout)]
    steps = np.diff(np.concatenate(list(join(results, coherent=True)))[:, 0])
    assert np.all((steps >= 0) & (steps <= np.pi / 2 / layout.fade + 1e-4))


def test_unrelated_results_keep_their_power_through_a_fade():
    rng, segments = np.random.default_rng(0), plan_segments(50_000, Layout(30_000, 0, 10_000))
    joined = np.concatenate(list(join([(s, rng.standard_normal((30_000, 1))) for s in segments], coherent=False)))
    assert joined[23_000:27_000].std() == pytest.approx(1, abs=0.04)


def test_cutting_reads_no_further_than_it_must():
    read = []
    blocks = (read.append(number) or np.zeros((10, 1)) for number in range(100))
    next(cut(blocks, [(0, 25), (20, 1000)]))
    assert read == [0, 1, 2]


def test_one_of_the_papers_clips_is_one_segment(m2l_prior):
    layout = m2l_prior.plan().layout
    samples = layout.length + 256  # as the paper's 526,080 are to the 525,824 of 128 frames
    assert [(segment.start, segment.stop) for segment in plan_segments(samples, layout)] == [(0, samples)]
    assert len(plan_segments(samples + 256, layout)) == 2


@given(st.integers(1, 3600 * 48_000), st.sampled_from([4_000, 22_050, 44_100, 48_000, 384_000]))
def test_windows_cover_a_take_and_fit_the_longest_program(samples, rate):
    windows, longest = windowing.plan_windows(samples, rate), windowing.WINDOW_BLOCKS[-1] * windowing.BLOCK
    assert sum(each.stop - each.fade_out - each.keep_from for each in windows) == samples
    assert round(max(each.stop - each.start for each in windows) * 48_000 / rate) <= longest
    assert all(each.keep_from - each.start >= windowing.CONTEXT_SECONDS * rate - 1 for each in windows[1:])
