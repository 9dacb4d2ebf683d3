"""The engine takes its arguments by name, and refuses any that do not fit."""

import contextlib

import jax
import numpy as np
import pytest

import jaxprox as jp
from jaxprox._src.native import host_call, library
from tests.native.cases import NATIVE, Case, denoising_call, recorded_calls

pytestmark = pytest.mark.cpu

TASKS = ("copy_dense", "count_entries", "fill_runs", "solve", "denoise")
KINDS = ("settings", "inputs", "outputs")


@pytest.fixture(scope="module", params=TASKS)
def calls(request):
    """Sound calls of one task, as the keywords of `perform`."""
    with recorded_calls() as calls:
        for form in ("wide", "sparse"):
            case = Case("Huber", "GroupLasso", form, 0)
            jp.minimize(case.loss(), case.penalty(), method=NATIVE)
        host_call.perform("denoise", *denoising_call(1, 6, 7, steps=2), 0)
    keywords = "task", *KINDS, "work", "loss"
    chosen = [dict(zip(keywords, call, strict=False)) for call in calls if call[0] == request.param]
    assert chosen
    return chosen


def repeat(call, **changes):
    call = call | changes
    outputs = {name: np.zeros_like(array) for name, array in call["outputs"].items()}
    host_call.perform(**call | {"outputs": outputs})
    return outputs


def test_the_order_of_the_names_does_not_matter(calls):
    for call in calls:
        backwards = {kind: dict(reversed(call[kind].items())) for kind in KINDS}
        np.testing.assert_equal(repeat(call, **backwards), repeat(call))


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_that_only_one_side_has_is_an_error(calls, kind):
    (name, value), *others = calls[0][kind].items()
    for given, engines, pythons in [
        (others, [name], []),
        ([*others, ("stray", value)], [name], ["stray"]),
        ([*others, ("stray", value), (name, value)], [], ["stray"]),
    ]:
        with pytest.raises(RuntimeError, match=f"{kind} of '{calls[0]['task']}'") as error:
            repeat(calls[0], **{kind: dict(given)})
        assert f"only the engine has {engines}, and only Python has {pythons}" in str(error.value)


@pytest.mark.parametrize("way_in", [lambda solve: solve, jax.jit], ids=["host", "traced"])
def test_an_engine_built_from_other_sources_is_an_error(way_in, monkeypatch):
    loss, names = jp.LeastSquares(np.eye(11), np.ones(11)), library.names("solve")
    monkeypatch.setitem(names, "inputs", (*names["inputs"], "novelty"))
    with pytest.raises(RuntimeError, match=r"reinstall jaxprox.* engine has \['novelty'\]"):
        way_in(lambda lam: jp.minimize(loss, jp.L1(lam), method=NATIVE))(0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_engine_counts_what_it_is_given(calls, kind, monkeypatch):
    names = library.names(calls[0]["task"])
    monkeypatch.setitem(names, kind, names[kind][1:])
    with pytest.raises(ValueError, match="number of settings or of buffers"):
        repeat(calls[0], **{kind: {name: calls[0][kind][name] for name in names[kind]}})


def test_buffers_that_do_not_fit_their_settings_are_refused(calls):
    for call in calls:
        for name in call["settings"]:
            for wild in (-1, 0, 3, 2**31 + 1, 2**62):
                with contextlib.suppress(ValueError):
                    repeat(call, settings=call["settings"] | {name: wild})
        for kind in ("inputs", "outputs"):
            for name, array in call[kind].items():
                # Fewer weights of groups only make the problem invalid.
                wrong = [array.ravel()[:-1]] if array.size > 30 else []
                wrong += [np.tile(array, 2)] if call["task"] == "denoise" else []
                for other in wrong:
                    with pytest.raises(ValueError):
                        repeat(call, **{kind: call[kind] | {name: other}})


@pytest.mark.parametrize("calls", ["solve"], indirect=True)
@pytest.mark.parametrize("shape", [[-1], [3], [2**31 - 1] * 3, [1] * 40])
def test_a_batch_that_does_not_fit_its_buffers_is_refused(calls, shape):
    inputs = calls[0]["inputs"] | {"batch_shape": np.int32(shape)}
    for count in (0, len(inputs)):
        with pytest.raises(ValueError):
            repeat(calls[0], inputs=inputs | {"varies_along": np.ones(count, np.int32)})
