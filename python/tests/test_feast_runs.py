"""Runs of any span, in any order, leave what they leave in SQLite, or are refused."""

import lockstep
import pytest
from feast import BatchFeatureView, Field
from feast.on_demand_feature_view import on_demand_feature_view
from feast.types import Int64
from feast_twins import ago


def started(twins, ages, **settings):
    """User `n` has one row, with the value `n`."""
    pair = twins(**settings)
    pair.write(range(len(ages)), ages, n=range(len(ages)))
    pair.apply({"n": Int64})
    return pair


def present(found):
    return [value for value in found["n"] if value is not None]


def test_an_end_in_the_future_empties_nothing_and_holds_no_later_run_back(twins):
    pair = started(twins, [3, 3])
    pair.materialize(5, 2)
    assert present(pair.increment(-365)) == present(pair.increment(0)) == [0, 1]
    pair.write([0, 1, 2, 0], [3, 3, 1, 1], n=[0, 1, 2, 10])
    assert present(pair.materialize(2, 0)) == [10, 1, 2]


def test_a_source_that_is_later_than_the_ttl_keeps_its_rows(twins):
    pair = started(twins, [40, 45])
    pair.materialize(50, 39)
    assert present(pair.increment(1)) == present(pair.increment(0)) == [0, 1]


@pytest.mark.parametrize("pull_latest", [False, True])
def test_rows_that_no_run_asked_for_are_left_out(twins, pull_latest):
    pair = twins(materialization={"pull_latest_features": pull_latest})
    pair.write([0, 1, 2, 3, 1], [20, 9, 6, 3, 6], n=[0, 1, 2, 3, 11])
    pair.apply({"n": Int64})
    assert present(pair.materialize(10, 8)) == [1]
    assert present(pair.materialize(4, 2)) == [1, 3]
    assert present(pair.materialize(25, 0)) == [0, 11, 2, 3]


def test_a_backfill_adds_entities_and_is_refused_if_it_would_put_older_rows_back(twins):
    pair = twins()
    pair.write([0, 1, 0], [10, 20, 2], n=[0, 1, 10])
    pair.apply({"n": Int64})
    pair.materialize(3, 1)
    assert present(pair.materialize(21, 19)) == [10, 1]
    with pytest.raises(ValueError, match=f"older ones; end it after {ago(2):%F %T}"):
        pair.ours.materialize(ago(11), ago(9))
    assert present(pair.same_answers()) == present(pair.materialize(11, 1)) == [10, 1]


def test_a_transformation_sees_the_rows_of_each_run_apart(twins):
    def total(rows):
        return rows.groupby("user", as_index=False).agg({"n": "sum", "at": "max"})

    pair = twins()
    pair.write([0, 0, 1, 0], [5, 5, 5, 2], n=[1, 2, 4, 8])
    pair.apply({"n": Int64}, BatchFeatureView, udf=total, udf_string="total", mode="pandas", online=True)
    assert present(pair.materialize(6, 4)) == [3, 4]
    assert present(pair.increment(0)) == [8, 4]


def test_a_row_that_a_transformation_left_without_a_time_is_read(twins):
    def forget(rows):
        return rows.assign(at=rows["at"].where(rows["user"] > 0))

    pair = twins()
    pair.write([0, 1], [5, 5], n=[1, 2])
    pair.apply({"n": Int64}, BatchFeatureView, udf=forget, udf_string="forget", mode="pandas", online=True)
    pair.ours.materialize(ago(6), ago(4))
    assert present(pair.answers(pair.ours)[0]) == [1, 2]


def test_a_registry_that_forgets_runs_loses_no_entity(twins):
    retention = {
        "materialization_intervals_retention_mode": "max_count",
        "materialization_intervals_retention_value": 1,
    }
    pair = started(twins, [5, 3, 1], registry=retention)
    pair.materialize(6, 4)
    pair.increment(2)
    assert present(pair.increment(0)) == [0, 1, 2]


def test_a_first_run_with_no_rows_is_refused(twins):
    with pytest.raises(lockstep.BuildError, match="view has no rows"):
        started(twins, [9]).ours.materialize(ago(5), ago(0))


def test_a_null_join_key_is_refused_by_name(twins):
    pair = started(twins, [1])
    pair.write([0, None], [1, 1], n=[0, 1])
    with pytest.raises(lockstep.BuildError, match="^join key user of view is null .* the source$"):
        pair.ours.materialize(ago(5), ago(0))


def test_an_earlier_version_of_a_view_does_not_overwrite_the_current_one(twins):
    pair = twins(registry={"enable_online_feature_view_versioning": True})
    pair.write([0, 1], [3, 1], n=[0, 1], more=[5, 6])
    pair.apply({"n": Int64})
    pair.apply({"n": Int64, "more": Int64})
    pair.materialize(5, 0)
    with pytest.raises(ValueError, match="v0 is not the current version"):
        pair.ours.materialize(ago(5), ago(2), ["view"], version="v0")
    pair.ours.materialize(ago(2), ago(0), ["view"], version="v1")
    assert pair.same_answers()["more"][:2] == [5, 6]


def test_an_on_demand_view_is_not_materialized(twins):
    pair = started(twins, [1])
    stored = {"entities": [pair.user], "write_to_online_store": True}

    @on_demand_feature_view(
        sources=[pair.ours.get_feature_view("view")], schema=[Field(name="twice", dtype=Int64)], **stored
    )
    def doubled(rows):
        return (rows[["n"]] * 2).rename(columns={"n": "twice"})

    pair.ours.apply([doubled])
    with pytest.raises(NotImplementedError, match="read-only"):
        pair.ours.materialize(ago(2), ago(0), ["doubled"])
