"""The LIBSVM reader, against hand-built arrays and scikit-learn's reader."""

import bz2
import doctest
import gzip
import lzma

import numpy as np
import pytest
import scipy.sparse

from jaxprox import _text, datasets
from jaxprox.datasets import MAX_FEATURES, load_libsvm

CLEAN = "1 1:0.5 3:-2\n-1\n2.5 2:1e-3 4:7\n"
MATRIX = np.array([[0.5, 0, -2, 0], [0, 0, 0, 0], [0, 1e-3, 0, 7]])
LABELS = np.array([1, -1, 2.5])

SPELLINGS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "spaces": CLEAN.replace("\n", "  \n "),
    "comments": "# caf\xe9 9:9\n" + CLEAN.replace("\n", "#_ 9:9\u2028 9\n"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "no final newline": CLEAN.rstrip(),
    "plus": "+" + CLEAN,
    "unsorted": "1 3:-2 1:0.5\n-1\n2.5 4:7 2:1e-3\n",
    "qid": "1 qid:1 1:0.5 3:-2\n-1 qid:1\n2.5 qid:20 2:1e-3 4:7\n",
    "zero-based": "1 0:0.5 2:-2\n-1\n2.5 1:1e-3 3:7\n",
    "concatenated marks": CLEAN.replace("\n", "\n\ufeff"),
}
every_compressor = pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lzma.compress], ids=["gzip", "bzip2", "xz"]
)


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, *args, **kwargs):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_libsvm(path, *args, **kwargs)

    return write_and_load


def assert_clean(A, b):
    assert isinstance(A, scipy.sparse.csr_array)
    assert A.indices.dtype == A.indptr.dtype == np.int32
    assert A.indices.tolist() == [0, 2, 1, 3]
    np.testing.assert_array_equal(A.toarray(), MATRIX, strict=True)
    np.testing.assert_array_equal(b, LABELS, strict=True)
    assert A.data.flags.writeable and b.flags.writeable


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(load, name):
    assert_clean(*load(SPELLINGS[name]))


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings(load, encoding, mark):
    for text in SPELLINGS.values():
        assert_clean(*load((mark + text).encode(encoding)))


def test_comment_in_a_legacy_code_page(load):
    assert_clean(*load(b"# caf\xe9\n" + CLEAN.encode()))


@every_compressor
@pytest.mark.parametrize("block_bytes", [5, 1000])
def test_archives(load, compress, block_bytes, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK_BYTES", block_bytes)
    content = SPELLINGS["crlf"].encode()
    assert_clean(*load(compress(content)))
    assert_clean(*load(compress(content[:9]) + compress(content[9:]) + bytes(8)))


@every_compressor
def test_compressed_utf16(load, compress):
    assert_clean(*load(compress(CLEAN.encode("utf-16"))))


@every_compressor
def test_damaged_archives(load, compress):
    archive = compress(CLEAN.encode())
    for size in range(6, len(archive)):
        with pytest.raises(ValueError, match=r"data\.txt, line \d: the archive is truncated"):
            load(archive[:size])
    with pytest.raises(ValueError, match="line 4: the archive is corrupt"):
        load(archive + b"?" + archive[1:])


def test_line_endings_split_between_blocks(load, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK_BYTES", 5)
    with pytest.raises(ValueError, match="line 11:"):
        load(("1 1:1\r\n" * 10 + "oops").encode("utf-16"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *[(f"1 {pair}", "expected index:value") for pair in ("2", "2:", ":2", "2:3:4", "2: 3")],
        *[(f"1 {pair}", "expected index:value") for pair in ("2.5:1", "1_0:1", "2:1_0", "qid:")],
        *[(f"{label} 2:1", "expected a numeric label") for label in ("yes", "1:1", "1_0")],
        *[(separator.join("123"), "CSV") for separator in ",;\t "],
        *[(f"1 2:{value}", "not finite") for value in ("nan", "-inf", "1e999")],
        ("nan 2:1", "not finite"),
        ("1 2:0,5", "decimal commas"),
        ("1,2 3:1", "multiple labels"),
        ("PK\x03\x04", "not text"),
        ("1 2:1 3:1 2:1", "duplicate index 2"),
        ("1 -2:1", "negative"),
        *[(f"1 {index}:1", "MAX_FEATURES") for index in (MAX_FEATURES + 1, 10**12, 10**30)],
    ],
)
def test_refusal_names_file_line_and_cause(load, line, cause):
    with pytest.raises(ValueError, match=rf"data\.txt, line 4: .*{cause}"):
        load(f"# header\n\n1 1:1\n{line}\n1 1:1\n")


@pytest.mark.parametrize("content", ["", "\ufeff", "\n# nothing\n", gzip.compress(b"", mtime=0)])
def test_empty_file(load, content):
    with pytest.raises(ValueError, match=r"data\.txt: the file is empty"):
        load(content)


def test_labels_alone_need_a_width(load):
    with pytest.raises(ValueError, match="pass num_features"):
        load("1\n2\n")
    assert load("1\n2\n", 3)[0].shape == (2, 3)


def test_width(load):
    assert_clean(*load(CLEAN, 4))
    padded, _ = load(CLEAN, np.int64(6))
    np.testing.assert_array_equal(padded.toarray(), np.pad(MATRIX, [(0, 0), (0, 2)]))
    assert load(f"1 {MAX_FEATURES}:1")[0].shape == (1, MAX_FEATURES)
    with pytest.raises(ValueError, match=r"line 3: index 4 .* num_features = 3"):
        load(CLEAN, 3)
    with pytest.raises(ValueError, match=r"line 1: index 3 \(counting from 0\)"):
        load("1 3:1\n1 0:1\n", 3)


def test_zero_based(load):
    assert_clean(*load(CLEAN, zero_based=False))
    shifted, _ = load(CLEAN, zero_based=True)
    np.testing.assert_array_equal(shifted.toarray(), np.pad(MATRIX, [(0, 0), (1, 0)]))
    assert load("1 1:5\n1 0:6\n")[0].toarray().tolist() == [[0, 5], [6, 0]]
    with pytest.raises(ValueError, match="line 2: index 0"):
        load("1 1:5\n1 0:6\n", zero_based=False)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("num_features", 0, ValueError),
        ("num_features", MAX_FEATURES + 1, ValueError),
        ("num_features", 4.0, TypeError),
        ("num_features", True, TypeError),
        ("zero_based", "auto", TypeError),
    ],
)
def test_bad_arguments(load, name, value, error):
    with pytest.raises(error, match=f"{name} must be"):
        load(CLEAN, **{name: value})


@pytest.mark.parametrize("name", ["heart_scale", "w8a", "colon-cancer"])
def test_agrees_with_scikit_learn(data_path, name):
    reference = pytest.importorskip("sklearn.datasets")
    expected_A, expected_b = reference.load_svmlight_file(str(data_path(name)))
    A, b = load_libsvm(data_path(name))
    np.testing.assert_array_equal(A.toarray(), expected_A.toarray(), strict=True)
    np.testing.assert_array_equal(b, expected_b, strict=True)


def test_test_split_narrower_than_training_split(data_path):
    narrow, _ = load_libsvm(data_path("a9a.t"))
    padded, _ = load_libsvm(data_path("a9a.t"), num_features=123)
    assert (narrow.shape, padded.shape) == ((16281, 122), (16281, 123))
    assert (padded[:, :122] != narrow).nnz == 0


def test_docstring_example():
    failed, attempted = doctest.testmod(datasets)
    assert attempted and not failed
