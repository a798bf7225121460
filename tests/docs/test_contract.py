"""The public names, and the test that guards each kind of fault known from other tools."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import hdfe_dask as hd
from hdfe_dask.cli import app
from hdfe_dask.estimators.loading import ConditionalFit, GlmFit, LinearFit

ROOT = Path(__file__).parents[2]
REFERENCE = (ROOT / "docs" / "api.md").read_text()

PITFALLS = {
    "a regressor that the effects absorb": "absorbed_and_collinear_regressors_are_dropped_and_named",
    "tiny or huge units, or a huge mean": "units_change_no_t_statistic a_huge_mean_costs_no_digits",
    "integer or boolean columns": "integer_and_boolean_columns_equal_floats",
    "unbalanced panels, several components": "equals_dummy_variable_least_squares several_connected_components",
    "singletons in a chain across shards": "a_chain_of_singletons_unravels_across_shards",
    "a missing key, cluster or weight": "a_missing_key_cluster_or_weight_drops_its_row",
    "outcomes that miss different rows": "each_equals_its_own_fit_though_they_miss_different_rows",
    "frequency weights": "frequency_weights_equal_repeated_rows",
    "an effect nested in the cluster": (
        "small_sample_corrections an_effect_nested_within_each_shard_but_not_across_them"
    ),
    "an indefinite multi-way variance": "an_indefinite_multiway_variance_is_repaired_with_a_note",
    "too few clusters, rows or instruments": (
        "data_that_cannot_support_the_model more_regressors_than_rows an_unidentified_model_says_so"
    ),
    "the limit of iterations": "the_iteration_limit_raises",
    "keys that nearly match": "keys_are_compared_as_written keys_that_differ_slightly_stay_apart",
    "a key in several types": "a_key_stored_in_different_types_is_one_key",
    "a level only in dropped rows": "a_level_found_only_in_dropped_rows_gets_no_dummy",
    "many shards, empty ones, null columns": "many_shards_some_empty empty_files_and_an_all_null_column",
    "a CSV column that turns decimal": "a_column_that_turns_decimal_late",
    "a rewritten file": "refuses_changed_files_and_a_new_fit_reads_them",
    "statistics of all rows in a formula": "columns_equal_formulaic",
    "a level with a third of the rows": "a_level_with_a_third_of_the_rows_is_split",
    "a lost worker": "a_worker_is_killed_at_each_stage_and_another_joins",
    "separation": "sparse_panels a_separating_level_is_named_and_dropped",
    "large conditional groups": "large_groups_equal_a_recursion_in_high_precision",
    "a clustered first-stage F": "a_first_stage_follows_a_change_of_variance",
    "a bootstrap with weights, instruments or effects": "it_equals_refitting",
    "never-treated units": "infinity_is_a_level_and_the_controls_stay",
    "times of several kinds": "the_design_is_what_pandas_computes new_rows_may_have_other_types_and_units",
    "a table format with a log": "only_the_current_rows_are_read other_table_formats_are_refused_by_name",
    "copies and other files in a folder": "a_copy_is_named a_file_that_is_passed_over_is_named",
    "keys in two forms": (
        "codes_that_look_like_decimals keys_in_two_unicode_forms_are_one_with_a_note "
        "keys_in_two_float_widths_are_one_with_a_note"
    ),
    "a column that is mostly missing marks": "a_mark_for_missing_in_most_rows",
    "a stray quotation mark": "quoting_can_be_stated",
    "a subset that cannot be fitted": "one_subset_that_cannot_be_fitted_leaves_the_others",
    "the scale of the weights": "no_statistic_depends_on_the_scale_of_the_weights",
    "prediction with weights or unseen levels": (
        "residuals_equal_those_of_dummy_variables new_rows_need_no_outcome_and_unseen_levels_give_nan"
    ),
}


def test_no_pitfall_has_lost_its_test():
    names = {
        name for path in (ROOT / "tests").rglob("test_*.py") for name in re.findall(r"def test_(\w+)", path.read_text())
    }
    assert {name for own in PITFALLS.values() for name in own.split()} <= names


def test_the_reference_lists_every_export():
    assert [name for name in hd.__all__ if not re.search(rf"`{name}[`(]", REFERENCE)] == []
    assert sorted(dir(hd)) == sorted(hd.__all__)


@pytest.mark.parametrize(("name", "written"), re.findall(r"`(\w+)(\([^`]+\))`", REFERENCE))
def test_the_reference_has_the_true_signatures(name, written):
    holders = [hd, GlmFit, ConditionalFit, LinearFit]
    real = inspect.signature(next(getattr(holder, name) for holder in holders if hasattr(holder, name))).parameters
    given = ast.parse(f"def f{written.replace('…', '**rest')}: pass").body[0].args
    defaults = [*[None] * (len(given.args) - len(given.defaults)), *given.defaults, *given.kw_defaults]
    for argument, default in zip([*given.args, *given.kwonlyargs], defaults, strict=True):
        assert real[argument.arg].default == (ast.literal_eval(default) if default else inspect.Parameter.empty)


def test_every_command_exists():
    assert {"event-study", "did2s", "components"} <= set(app)
    commands = "fit clogit subset subsample simulate prepare convert demo doctor submit jobs status result cancel"
    assert set(commands.split()) <= set(app)


def test_each_race_has_its_place_on_the_page():
    from benchmarks.races import RACES

    places = re.findall(r"<!-- (\w+) -->", "".join(page.read_text() for page in (ROOT / "docs").glob("*.md")))
    assert set(places) == {*RACES, "machine", "end"}
