"""A concrete solve runs where its data lies."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxprox as jp
import jaxprox.sklearn as js
from jaxprox._src.engines import primitive
from jaxprox._src.native import library
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support import platform

pytestmark = pytest.mark.cpu
native = pytest.mark.skipif(not library.is_available(), reason="the native engine is absent")

rng = np.random.default_rng(0)
A, b = rng.normal(size=(40, 3)), rng.normal(size=40)
ZEROS, L1 = np.zeros(3), jp.L1(0.01)


@pytest.fixture
def host(monkeypatch):
    """Makes the last device the only CPU, and the others GPUs. The first is JAX's default."""
    cpu, default_device = jax.devices()[-1], jax.default_device
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "default_device", lambda d: default_device(cpu if d == "cpu" else d))
    monkeypatch.setattr(platform, "_platform_of", lambda d: d and ("cpu" if d == cpu else "gpu"))
    return cpu


@pytest.fixture
def no_cpu_backend(monkeypatch):
    """The back ends have started, so only jaxprox sees the setting."""
    before = jax.config.jax_platforms
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.config.update("jax_platforms", "cuda")
    yield
    jax.config.update("jax_platforms", before)


def devices_of(tree):
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return {device for array in arrays for device in array.devices()}


@compiled
def is_tuned_for_cpu(data):
    return jnp.asarray(platform.is_cpu())


@native
def test_host_data_goes_to_the_native_engine(host, compilations):
    loss, method = jp.LeastSquares(A, b), jp.NewtonSR1("native")
    lam = jp.lambda_max(loss, L1)
    first = jp.minimize(loss, jp.L1(lam), method=method)
    before = compilations()
    second = jp.minimize(loss, L1, first.x, method=method)
    js.LassoCV(3).fit(sp.csr_array(A), b)
    assert compilations() == before
    results = lam, second, jp.path(loss, L1, num_lams=3), jp.cross_validate(loss, L1, [0.1])
    assert devices_of(results) == {host}
    assert devices_of(second.x + jnp.ones(3)) == {jax.devices()[0]}


def test_the_jax_engine_follows_the_data_too(host):
    def solve(centre):
        return jp.minimize(lambda x: jnp.sum((x - centre) ** 2), x0=ZEROS, method=jp.ISTA(0.25)).x

    x, loss = solve(A[0]), jp.LeastSquares(A, b)
    assert not x.committed
    assert devices_of((x, loss(x), jp.Problem(loss, L1)(x), jp.duality_gap(loss, L1, x))) == {host}
    assert devices_of(solve(jnp.asarray(A[0]))) == {jax.devices()[0]}


def test_tuning_follows_the_place(host):
    assert is_tuned_for_cpu(b) and not is_tuned_for_cpu(jnp.asarray(b))
    assert not jax.jit(is_tuned_for_cpu)(b)
    with jax.default_device(host):
        assert jax.jit(is_tuned_for_cpu)(b)
    with jax.default_device(jax.devices()[1]):
        found = is_tuned_for_cpu(b)
    assert not found and devices_of(found) == {jax.devices()[1]}
    with platform.compiling_for("cuda"):
        assert not is_tuned_for_cpu(b)
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Auto,))):
        assert not is_tuned_for_cpu(b)


BUILDERS = {
    "b": lambda put: jp.LeastSquares(A, put(b)),
    "weights": lambda put: jp.Huber(A, b, sample_weight=put(b**2)),
    "time": lambda put: jp.Cox(A, put(b), b > 0),
    "operator": lambda put: jp.Composed(L1, BCOO((put(b[:1]), put([[0, 0]])), shape=A.shape)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_one_device_array_takes_the_data_to_its_device(host, name):
    device = jax.devices()[1]
    assert devices_of(BUILDERS[name](lambda a: jax.device_put(np.array(a), device))) == {device}


def test_an_estimator_fits_a_device_array_on_its_device(host, monkeypatch):
    def minimize(loss, *args, **options):
        raise LookupError(devices_of(loss))

    monkeypatch.setattr(jp, "minimize", minimize)
    for model in js.Lasso(), js.CoxNet():
        with pytest.raises(LookupError) as found:
            model.fit(jnp.asarray(A), b**2)
        assert found.value.args == ({jax.devices()[0]},)


def test_host_data_has_the_layout_of_a_cpu_until_it_is_moved(host):
    loss = jp.LeastSquares(np.ones((2**17, 8)), np.ones(2**17))
    assert loss.prepared_data.matrix.by_columns and not devices_of(loss)
    assert devices_of(jax.device_put(loss)) == {jax.devices()[0]}
    assert devices_of(jax.jit(lambda loss: loss(np.ones(8)))(loss)) == {jax.devices()[0]}
    assert not jp.LeastSquares(A, jnp.asarray(b)).prepared_data.matrix.by_columns


def test_the_stand_in_is_traced_for_the_platform_it_is_lowered_for():
    seen = []

    def in_jax(batch, operands):
        seen.append(platform.compiling_for.value)
        return list(operands)

    types = [jax.ShapeDtypeStruct(b.shape, b.dtype)]
    solve = jax.jit(lambda b: primitive.by_either_engine(None, in_jax, [b], types))
    solve.trace(b).lower(lowering_platforms=("cuda",))
    assert seen == ["cuda"]


def test_without_a_cpu_back_end_compiled_code_is_for_the_device(no_cpu_backend):
    pytest.importorskip("tqdm")
    assert not is_tuned_for_cpu(b[:7])
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jp.minimize(jp.LeastSquares(A, b), L1, method=jp.ISTA(0.1), progress=True)


@native
@pytest.mark.parametrize("platforms", ["", "cuda"])
def test_native_fits_start_no_back_end(platforms, tmp_path):
    pytest.importorskip("tqdm")
    code = """
        import os, sys
        import numpy as np, scipy.sparse, jaxprox as jp, jaxprox.sklearn as js
        from jax._src.xla_bridge import backends_are_initialized
        from jaxprox._cli.main import run

        X = np.random.default_rng(0).normal(size=(20_000, 30))
        y = X[:, 0] + X[:, 1] ** 2
        js.Lasso(0.1).fit(X, y).predict(X)
        js.LassoCV(3).fit(scipy.sparse.csr_array(X * (X > 1)), y)
        js.SparseLogisticRegression().fit(X[:99], y[:99] > 1)
        js.CoxNet(0.1).fit(X[:99], np.exp(y[:99]))
        np.savetxt(sys.argv[1], np.c_[X[:50, :2], y[:50]], "%g", ",", header="a,b,y", comments="")
        assert run(["fit", sys.argv[1], "--target", "y", "--lam", "0.1"]) == 0
        assert run(["cv", sys.argv[1], "--target", "y"]) == 0
        loss = jp.LeastSquares(X, y)
        if os.environ["JAX_PLATFORMS"]:
            options = dict(method=jp.NewtonSR1("native"), progress=True)
            x = jp.path(loss, jp.L1(1.0), num_lams=3, **options).x[-1]
            assert jp.minimize(loss, jp.L1(0.1), x, **options).converged
        assert not backends_are_initialized()
    """
    command = sys.executable, "-c", textwrap.dedent(code), tmp_path / "data.csv"
    environment = {**os.environ, "JAX_PLATFORMS": platforms}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
