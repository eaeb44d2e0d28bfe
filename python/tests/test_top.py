"""Rankings, against NumPy in float64."""

import asyncio
import json
import urllib.request

import lockstep
import numpy
import pandas
import polars
import pyarrow as pa
import pytest
from harness import dev_cluster, serves, wait_until

ROWS = 200
METRICS = ["dot", "cosine", "l2"]


def vectors(length, dtype):
    return (numpy.random.default_rng(length).standard_normal((ROWS, length)) * 30).astype(dtype)


def reference(matrix, vector, metric):
    matrix, vector = matrix.astype(float), vector.astype(float)
    if metric == "l2":
        return numpy.linalg.norm(matrix - vector, axis=1)
    norms = numpy.linalg.norm(matrix, axis=1) * numpy.linalg.norm(vector)
    with numpy.errstate(invalid="ignore"):
        return matrix @ vector / (norms if metric == "cosine" else 1)


def opened(folder, **columns):
    count = len(next(iter(columns.values())))
    table = pa.table({"id": range(count), **columns})
    return lockstep.open(lockstep.build(table, key="id", output=folder / "built", typed=True).url)


@pytest.mark.parametrize("dtype", ["float32", "float16", "float64", "int8"])
@pytest.mark.parametrize("length", [1, 7, 33, 384, 515])
def test_every_type_length_and_metric_scores_as_numpy_does(tmp_path, dtype, length):
    matrix, vector = vectors(length, dtype), vectors(length, "float32")[0] / 7 + 0.25
    sized = pa.FixedSizeListArray.from_arrays(matrix.ravel(), length)
    # The byte before them leaves the numbers unaligned.
    store = opened(tmp_path, odd=[True] * ROWS, sized=sized, free=sized.cast(pa.list_(sized.type.value_type)))
    for metric in METRICS:
        expected = reference(matrix, vector, metric)
        best = numpy.sort(expected[numpy.isfinite(expected)])[:: 1 if metric == "l2" else -1]
        near = {"abs": 1e-5 * numpy.nanmax(abs(expected))}
        for field in ("sized", "free"):
            top = store.top(range(ROWS), vector, field, ROWS + 1, metric)
            assert top.scores == pytest.approx(expected[top.positions], **near)
            assert top.scores == pytest.approx(best, **near)
            assert store.top(range(ROWS), vector, field, metric=metric).positions == top.positions[:10]


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.float32(), 2)])
def test_what_has_no_score_is_left_out_and_ties_go_to_the_earlier_key(tmp_path, kind):
    rows = [[1, 0], None, [1, None], [numpy.nan, 1], [numpy.inf, 1], [0, 0], [1, 0], [-2, 0]]
    store = opened(tmp_path, v=pa.array(rows, kind), after=[None, *"abcdefg"], last=[1] * 7 + [None])
    keys = [7, 6, "absent", 5, 4, 3, 2, 1, 0, 6]
    for metric, best, scores in [
        ("dot", [6, 0, 6, 5, 7], [3, 3, 3, 0, -6]),
        ("cosine", [6, 0, 6, 7], [1, 1, 1, -1]),
        ("l2", [6, 0, 6, 5, 7], [2, 2, 2, 3, 5]),
    ]:
        top = store.top(keys, [3, 0], metric=metric)
        assert (top.keys, top.scores, top.positions[:3]) == (best, scores, [1, 8, 9])
    assert store.top(keys, [3, 0], k=2).positions == [1, 8]
    assert store.top(keys, [3, 0], k=0).keys == store.top([], [3, 0]).keys == []


def test_keys_come_back_as_they_were_given(tmp_path):
    store, ids = opened(tmp_path, v=[[1.0], [3.0], [2.0]]), [2, 0, 1]
    columns = [numpy.array(ids), pandas.Series(ids, index=[1, 2, 0]), polars.Series(ids), pa.array(ids)]
    for keys in [*columns, iter(ids), dict.fromkeys(ids)]:
        for key, expected in zip(store.top(keys, [1]).keys, [1, 2, 0], strict=True):
            assert (type(key), key) == (int, expected)
    for vector in [
        numpy.ones(1),
        pandas.Series([1]),
        polars.Series([1.0]),
        pa.array([1.0]),
        (1,),
        numpy.ones((1, 1)),
    ]:
        assert store.top(["0", b"1"], vector).keys == [b"1", "0"]


def test_slips_are_refused_with_their_cause(tmp_path):
    sized = pa.array([[1, 2]] * 2, pa.list_(pa.float32(), 2))
    store = opened(tmp_path, sized=sized, free=[[1.0, 2.0], [1.0]], ids=[[1, 2]] * 2)
    for arguments, words in [
        (([1, 2, 3], "sized"), "has 2 numbers, and the given one has 3"),
        (([1, 2], "free"), "has 1 numbers, and the given one has 2"),
        (([1, 2],), 'name the field to score, such as "sized" or "free"'),
        (([1, 2], "other"), "the columns are sized, free, ids"),
        (([1, 2], "ids"), 'list<int64>, which is no list of floats or of int8; "sized" is one'),
        (([1, numpy.nan], "sized"), "NaN"),
        (([0, 0], "sized", 1, "cosine"), "all 0"),
        (([1, 2], "sized", 1, "euclid"), "dot, cosine and l2"),
        (([], "free"), "give 1 to 16384"),
    ]:
        with pytest.raises(lockstep.InvalidError, match=words):
            store.top([0, 1], *arguments)
    for arguments, words in [
        (([0], numpy.ones((2, 2))), "one list of numbers"),
        (([0], {0: 1, 1: 1}), "not dict"),
        (([0], [1, 2], 0), "give k by its name"),
        ((0, [1, 2]), "list of the candidates"),
    ]:
        with pytest.raises(TypeError, match=words):
            store.top(*arguments)


def test_numbers_whose_squares_float32_cannot_hold_are_scored_too(tmp_path):
    sizes = [1e-30, 1e-19, 1, 1.9e19, 1e30]
    rows = [[3 * it, 4 * it] for it in sizes]
    store = opened(tmp_path, v=pa.array([*rows, []], pa.list_(pa.float32())))
    for vector in ([1, 0], [1e-25, 0], [1e25, 0]):
        assert store.top(range(6), vector, metric="cosine").scores == pytest.approx([0.6] * 5)
    assert store.top(range(6), [0, 0], metric="l2").scores == pytest.approx(
        [5 * it for it in sizes], abs=0, rel=1e-6
    )


def test_the_cluster_a_copy_and_http_rank_as_the_folder_does(tmp_path):
    matrix, keys = vectors(33, "float32"), [*range(ROWS + 5)] * 60
    folder = opened(tmp_path, v=pa.FixedSizeListArray.from_arrays(matrix.ravel(), 33), w=[[1.0]] * ROWS)
    expected = folder.top(keys, matrix[3], "v", k=70, metric="l2")
    assert expected.keys[:61].count(3) == 60
    with dev_cluster(tmp_path) as dev:
        source = {"url": str(tmp_path / "built")}
        spec = {"cluster": "main", "store": "items", "version": 1, "source": source, "replicas": 1}
        kind = {"apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreVersion"}
        dev.apply("items", json.dumps({**kind, "metadata": {"name": "items"}, "spec": spec}))
        wait_until(lambda: serves(dev.port, "items"), "the swap")

        async def awaited():
            return await lockstep.AsyncClient(dev.address).store("items").top(keys, matrix[3], "v", 70, "l2")

        stores = [
            lockstep.Client(dev.address, direct=it).store("items", fields=["v"]) for it in (True, False)
        ]
        stores.append(stores[0].embed(tmp_path / "copy"))
        stores[-1].wait_until_local(30)
        for top in [*(it.top(keys, matrix[3], k=70, metric="l2") for it in stores), asyncio.run(awaited())]:
            assert (top.positions, top.scores, top.origin.version) == (expected.positions, expected.scores, 1)

        body = json.dumps(
            {"keys": keys[:ROWS], "vector": matrix[3].tolist(), "field": "v", "metric": "l2"}
        ).encode()
        with urllib.request.urlopen(f"http://127.0.0.1:{dev.port + 1}/v1/stores/items/top", body) as answer:
            found, own = json.load(answer), folder.top(keys[:ROWS], matrix[3], "v", metric="l2")
        assert (found["positions"], found["keys"]) == (own.positions, [str(it) for it in own.keys])
        assert numpy.float32(found["scores"]).tolist() == own.scores
