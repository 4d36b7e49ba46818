"""Programs on disk: a later process compiles nothing, and never runs a stale one."""

import os
import shutil
import stat
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.models import garch
from jaxvol.runtime import cache, disk, keys, xla
from tests.runtime.support import in_new_process
from tests.support import dax

EVALUATE = """
class Shifted(jv.ARCH):
    def step(self, params, news, levels):
        return super().step(params, news, levels) + float(sys.argv[1])

if sys.argv[2:]:
    jv.ARCH.step = lambda self, *more: jv.GARCH.step(self, *more) + float(sys.argv[1])
fit = jv.fit(Shifted() if len(sys.argv) == 2 else jv.ARCH(), y, fixed=[0.0, 1.0, 0.5])
report(fit.loglikelihood, fit.conditional_volatility.iloc[-1])
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes of files")


def run(folder, *arguments, **options):
    """The results, whether anything was traced, and whether anything was compiled."""
    values, traced, compiled = in_new_process(EVALUATE, folder, *arguments, **options)
    return [*values, bool(traced), bool(compiled)]


def expected(omega=1.0):
    fit = jv.fit(jv.ARCH(), dax(), fixed=[0.0, omega, 0.5])
    return [
        pytest.approx(x, rel=1e-12)
        for x in (fit.loglikelihood, fit.conditional_volatility.iloc[-1])
    ]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_program_is_made_again_only_if_its_file_or_the_source_has_changed(tmp_path):
    folder = tmp_path / "cache"
    assert run(folder) == [*expected(), True, True]
    assert run(folder) == [*expected(), False, False]
    for path in folder.glob("jaxvol-*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run(folder) == [*expected(), True, True]
    copy = shutil.copytree(Path(jv.__file__).parent, tmp_path / "jaxvol")
    source = copy / "models" / "garch.py"
    source.write_text(
        source.read_text("utf-8").replace('["omega"]\n', '["omega"] + 0.5\n'), "utf-8"
    )
    assert run(folder, source=tmp_path) == [*expected(1.5), True, True]


@pytest.mark.slow
def test_a_users_model_is_always_traced_and_compiled_only_if_it_has_changed(tmp_path):
    assert run(tmp_path, "0") == [*expected(), True, True]
    assert run(tmp_path, "0.5") == [*expected(1.5), True, True]
    assert run(tmp_path, "0.5") == [*expected(1.5), True, False]


@pytest.mark.slow
def test_a_patched_model_neither_reads_nor_spoils_the_stored_program(tmp_path):
    assert run(tmp_path, "0.5", "patch")[:2] == expected(1.5)
    assert run(tmp_path)[:2] == expected()
    assert run(tmp_path, "0.5", "patch")[:2] == expected(1.5)


@pytest.mark.slow
def test_a_second_run_of_a_varied_script_compiles_nothing():
    script = """
import blackjax  # Its import compiles a logarithm.
events.clear()
fit = jv.fit(jv.GARCH(), y)
results = [fit, fit.forecast(10), jv.fit(jv.LogGARCH(), y), jv.fit(jv.LogARCH(2), y)]
results.append(jv.data_clone(jv.GARCH(), y, clones=1000, chains=4, warmup=100, draws=250, seed=0))
report(*(str(result.summary()) for result in results))
"""
    first, second = (in_new_process(script, os.environ["JAXVOL_CACHE"]) for _ in range(2))
    assert second[0] == first[0]
    assert second[2] == 0


def call_key():
    return keys.of_call(garch.match_kurtosis, (jv.GARCH(),), (), (), jax.devices()[0])


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (garch, "GRID", ((0.1, 0.8),)),
        (garch, "match_kurtosis", lambda excess: 0.1),
        (jv.GARCH, "kinked", True),
        (jv.models.distributions.Normal, "logpdf_of_square", lambda *_: 0.0),
        (keys, "_processor", lambda: ["another"]),
        (keys, "jaxlib_version", "0.0.1"),
        (os, "environ", {"XLA_FLAGS": "--xla_cpu_enable_fast_math=true"}),
    ],
)
def test_the_key_follows_the_code_the_versions_and_the_processor(owner, name, value, monkeypatch):
    before = call_key()
    assert before
    assert call_key() == before
    monkeypatch.setattr(owner, name, value)
    assert call_key() != before


@posix
def test_the_cache_is_on_by_default_private_and_changes_no_setting(tmp_path):
    code = """
import os
before = dict(jax.config.values), dict(os.environ)
fit = jv.fit(jv.LogARCH(), y)
report(before == ({name: jax.config.values[name] for name in before[0]}, os.environ), *fit.params)
"""
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / ".cache")}
    first, second = (in_new_process(code, None, **home) for _ in range(2))
    assert first[0][0] is True
    assert first[2] > 0
    # Least squares calls LAPACK, which JAX has not yet looked for in a process that traces nothing.
    assert (second[0], second[2]) == (first[0], 0)
    (folder,) = tmp_path.rglob("jaxvol")
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_a_home_that_cannot_be_written_to_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    home = {"HOME": str(tmp_path / "file"), "XDG_CACHE_HOME": str(tmp_path / "file" / "cache")}
    assert run(None, **home) == [*expected(), True, True]


def test_a_program_from_jaxs_own_cache_is_not_stored_without_its_code(tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "TF_CPP_MIN_LOG_LEVEL": "3",
    }
    assert run("off", **own)[:2] == expected()
    assert run(tmp_path / "ours", **own)[:2] == expected()
    assert run(tmp_path / "ours")[:2] == expected()


def test_loading_code_for_avx512_logs_no_error(capfd):
    executable = jax.jit(lambda x: x + 1).lower(np.float32(1)).compile()
    stored = xla.to_bytes(executable)
    # Where this processor has no such hints, they are written over features that are switched off.
    hinted = stored.replace(
        b",-avx512vp2intersect,-avx512vpopcntdq,", b",+prefer-no-gather,+prefer-no-scatter,"
    )
    if b"+prefer-no-" not in hinted:
        pytest.skip("needs an x86 processor")
    assert xla.from_bytes(hinted, jax.devices()[0])(np.float32(1)) == 2
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("value", ["off", "0", "", "False"])
def test_the_variable_turns_the_cache_off(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXVOL_CACHE", value)
    disk.write("key", b"code")
    assert disk.read("key") is None
    assert jv.use_cache() is None
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_damaged_or_under_another_key_is_not_read(folder):
    disk.write("one", b"code")
    (path,) = folder.iterdir()
    shutil.copy(path, str(path).replace("-one.", "-other."))
    assert (disk.read("one"), disk.read("other")) == (b"code", None)
    whole = path.read_bytes()
    for damaged in (b"", whole[:-1], whole[:-1] + bytes([whole[-1] ^ 1])):
        path.write_bytes(damaged)
        assert disk.read("one") is None


@posix
def test_a_file_that_another_user_could_have_written_is_not_read(folder, monkeypatch):
    disk.write("key", b"code")
    (path,) = folder.iterdir()
    path.chmod(0o666)
    assert disk.read("key") is None
    path.chmod(0o600)
    assert disk.read("key") == b"code"
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    assert disk.read("key") is None


def test_a_write_that_fails_leaves_the_old_file_and_no_other(folder, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    disk.write("key", b"old")
    monkeypatch.setattr(os, "replace", full)
    disk.write("key", b"new")
    assert disk.read("key") == b"old"
    assert len(list(folder.iterdir())) == 1


def test_the_size_is_bounded_and_what_was_used_last_stays(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 100_000)
    folder.mkdir()
    (folder / "notes.txt").write_text("not ours")
    random = np.random.default_rng(0)
    for i in range(60):
        disk.write(str(i), random.bytes(5000))
        os.utime(folder / f"jaxvol-{i}.program", (i, i))
        assert disk.read("0")
        assert sum(path.stat().st_size for path in folder.glob("jaxvol-*")) <= 100_000
    assert disk.read("59")
    assert disk.read("1") is None
    assert (folder / "notes.txt").exists()


def test_use_cache_moves_the_cache_and_changes_no_setting_of_jaxs(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    settings = dict(jax.config.values)
    assert jv.use_cache(tmp_path / "mine") == tmp_path / "mine" == cache.cache_folder()
    assert os.environ == {"JAXVOL_CACHE": str(tmp_path / "mine")}
    assert dict(jax.config.values) == settings
    monkeypatch.setattr(os, "environ", {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)})
    assert jv.use_cache() == tmp_path
    monkeypatch.setattr(os, "environ", {"JAX_COMPILATION_CACHE_DIR": ""})
    assert jv.use_cache() is None


def test_the_folder_must_be_a_path():
    with pytest.raises(jv.InputError, match="folder must be a path"):
        jv.use_cache(True)


def test_the_results_of_a_loaded_program_can_be_carried_through_a_loop():
    start = np.zeros(3, np.float32)
    stored = xla.to_bytes(jax.jit(lambda x: x + 1).lower(start).compile())
    ones = xla.from_bytes(stored, jax.devices()[0])(start)
    assert jax.typeof(ones) == jax.typeof(start)
    looped = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda *_: jax.numpy.full(3, 5, x.dtype), x))
    assert looped(ones).tolist() == [5, 5, 5]
