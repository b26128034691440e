"""Each column is recognised by its title and its values, and only abundance indices are fitted."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
from jaxfish import InputError
from jaxfish.study.study import open_study
from tests.inputs import FAULTS, all_notes, copy_of, last, model_input

CATCH = pd.read_csv(FAULTS / "helper-column" / "catch.csv")
INDEX = pd.read_csv(FAULTS / "helper-column" / "index.csv")[["year", "cpue"]]
CPUE, YEARS = INDEX["cpue"], INDEX["year"]
NOISE = np.random.default_rng(1).lognormal(0, 0.3, len(INDEX)).round(3)


def opened(index=INDEX, catch=CATCH, **settings):
    return open_study(None, {"catch": catch, "index": index, **settings})


def series(study):
    return {x.name: x for x in study.stocks[0].indices}


def test_a_column_of_logs_does_not_change_the_status():
    result = jaxfish.fit(FAULTS / "helper-column")
    assert result.objective == jaxfish.fit(catch=CATCH, index=INDEX).objective
    assert last(result, "b_bmsy") == pytest.approx(0.64, abs=0.005)
    assert any("log_cpue" in note for note in result.summary["notes"])


HELPERS = {
    "n": (100 * NOISE).round(),
    "cpue_n": (100 * NOISE).round(),
    "No. of tows": (100 * NOISE).round(),
    "id": 1000 + 7 * np.arange(len(INDEX)),
    "hooks": 1e6 * NOISE,
    "Effort (days)": 100 * NOISE,
    "lci": 0.7 * CPUE * NOISE,
    "cpue_upper": 1.5 * CPUE * NOISE,
    "Lower 95% CI": 0.7 * CPUE * NOISE,
    "X97.5.": 1.5 * CPUE * NOISE,
    "log(cpue)": np.log(CPUE * NOISE),
    "LogCPUE": np.log(CPUE * NOISE),
    "cpue_smoothed": CPUE.rolling(3, min_periods=1).mean(),
    "cpue_RSE": 20 * NOISE,
    "cpue_L95": 0.7 * CPUE * NOISE,
    "cpue_3yr_avg": CPUE.rolling(3, min_periods=1).mean(),
    "nominal_cpue": CPUE * NOISE,
    "survey_hauls": (100 * NOISE).round(),
    "survey_temp": 18 + NOISE,
    "sst": 18 + NOISE,
    # The titles of these say nothing, so only their values can give them away.
    "a": np.log(CPUE).round(2),
    "b": (CPUE / CPUE.mean()).round(3),
    "c": ((CPUE - CPUE.mean()) / CPUE.std()).round(3),
    "d": np.sqrt(CPUE).round(2),
    "e": [float(f"{x:.4g}") for x in 1 / CPUE],
    "f": np.arange(1, len(INDEX) + 1),
    "g": 3,
    "h": "provisional",
}


@pytest.mark.parametrize("title", HELPERS)
@pytest.mark.parametrize("place", [1, 2])
def test_a_helper_column_is_named_and_not_fitted(title, place):
    index = INDEX.copy()
    index.insert(place, title, HELPERS[title])
    study = opened(index)
    assert model_input(study.stocks) == model_input(opened().stocks)
    assert f"not used: {title}." in all_notes(study)


@pytest.mark.parametrize(
    "title", ["US_LL_N", "cpue_n", "Upper Bay", "CT", "catch per unit effort", "logbook", "Spring"]
)
def test_a_survey_whose_name_only_resembles_a_helper_is_fitted(title):
    assert series(opened(INDEX.assign(**{title: CPUE * NOISE}))).keys() == {"cpue", title}


@given(st.integers(0, 10**6), st.floats(0.03, 0.5), st.integers(6, len(INDEX)))
def test_a_second_survey_of_the_same_stock_is_never_taken_for_a_transform(seed, log_sd, years):
    noise = np.random.default_rng(seed).lognormal(0, log_sd, len(INDEX))
    assert len(series(opened(INDEX.assign(survey=(CPUE * noise).round(2))[:years]))) == 2


def test_a_column_of_unclear_meaning_is_fitted_with_a_note_on_how_to_state_otherwise():
    index = INDEX.assign(xyz=NOISE)
    assert "column xyz: This was taken to be an abundance index" in all_notes(opened(index))
    assert model_input(opened(index, ignore="XYZ").stocks) == model_input(opened().stocks)
    assert not opened(index, series=["cpue", "xyz"]).notes
    with pytest.raises(InputError, match="no file, sheet or column called xzy"):
        opened(index, ignore="xzy")


def test_the_setting_series_makes_any_column_an_index():
    index = INDEX.assign(n=HELPERS["n"], b=HELPERS["b"])
    assert series(opened(index, series=["cpue", "n", "b"])).keys() == {"cpue", "n", "b"}


def test_an_index_on_the_log_scale_is_refused():
    with pytest.raises(InputError, match=r"no column holds an abundance index\. log_cpue is not"):
        opened(pd.DataFrame({"year": YEARS, "log_cpue": np.log(CPUE)}))


def test_a_column_of_times_gives_the_times_of_its_survey():
    result = jaxfish.fit(FAULTS / "time-column-as-index" / "stock.csv")
    tidy = jaxfish.fit(FAULTS / "time-column-as-index" / "tidy")
    assert result.objective == pytest.approx(tidy.objective, abs=1e-9)
    assert result.estimates.loc["MSY", "estimate"] == pytest.approx(866.1, abs=0.05)
    assert last(result, "b_bmsy") == pytest.approx(0.676, abs=5e-4)


@pytest.mark.parametrize(
    ("title", "values", "fraction"),
    [
        ("when", YEARS + 0.75, 0.75),
        ("month", 7, 6.5 / 12),
        ("Month", "Oct", 9.5 / 12),
        ("cpue_month", 1, 0.5 / 12),
        ("quarter", "Q3", 0.625),
        ("timing", 0.4, 0.4),
    ],
)
@pytest.mark.parametrize("value_title", ["cpue", "value"])
def test_a_time_of_year_is_read_in_any_form(title, values, fraction, value_title):
    study = opened(INDEX.assign(**{title: values}).rename(columns={"cpue": value_title}))
    (index,) = series(study).values()
    assert index.time == pytest.approx(YEARS + fraction, abs=1e-6)
    assert f"column {title}:" in all_notes(study)


def test_spicts_own_columns_may_give_each_series_other_years():
    table = CATCH.set_axis(["timeC", "obsC"], axis=1)
    table = table.assign(timeI1=YEARS[:10] + 5.25, obsI1=CPUE[:10], timeI2=YEARS + 0.5, obsI2=NOISE)
    found = series(opened(table, table))
    assert found["obsI1"].time == pytest.approx(YEARS[:10] + 5.25)
    assert found["obsI1"].value == pytest.approx(CPUE[:10])
    assert found["obsI2"].time == pytest.approx(YEARS + 0.5)


def test_stdevfac_is_a_weight_as_in_spict(reference):
    folder = reference / "production_more" / "mako_robust"
    index = pd.read_csv(folder / "index.csv")
    study = open_study(folder, {"model": "continuous_production"})
    from jaxfish.assessments.continuous_production import columns

    data, times, _ = columns.laid_out(study.stocks[0], study.settings)
    assert index["stdevfac"].nunique() > 10
    assert sorted(data["sd_factor"][np.isfinite(times["log_index"])]) == pytest.approx(
        sorted(index["stdevfac"])
    )


def test_stdevfac_is_never_an_index_and_is_named_where_it_cannot_be_used():
    study = opened(INDEX.assign(stdevfacI=NOISE))
    assert [*series(study)] == ["cpue"]
    assert "not used: stdevfacI. It is SPiCT's weight" in all_notes(study)
    with pytest.raises(InputError, match=r"stdevfac is not 1 throughout\. Weights on catches need"):
        opened(catch=CATCH.assign(stdevfac=NOISE))


@pytest.mark.parametrize(
    ("scale", "errors", "is_of_log"),
    [(1e3, 0.2 * NOISE, True), (1e3, 200 * NOISE * CPUE, False), (1 / 40, 0.2 + 0 * NOISE, True)],
)
def test_the_scale_of_a_standard_error_follows_from_its_values(scale, errors, is_of_log):
    study = opened(INDEX.assign(cpue=CPUE * scale, SE=errors))
    expected = errors if is_of_log else np.sqrt(np.log1p((errors / (CPUE * scale)) ** 2))
    assert series(study)["cpue"].log_sd == pytest.approx(expected)
    assert "column SE: This was taken as the" in all_notes(study)


def test_jabbas_table_of_standard_errors_is_used(tmp_path):
    result = jaxfish.fit(FAULTS / "se-table-ignored", out=tmp_path, report=False)
    assert result.estimates.loc["MSY", "estimate"] == pytest.approx(2593, abs=0.5)
    assert last(result, "b_bmsy") == pytest.approx(0.886, abs=5e-4)
    assert last(result, "f_fmsy") == pytest.approx(0.946, abs=5e-4)
    assert jaxfish.fit(tmp_path).objective == result.objective


def test_jabbas_files_may_carry_the_name_of_the_assessment_and_a_column_for_each_fleet(tmp_path):
    folder, expected = (
        copy_of("se-table-ignored", tmp_path),
        open_study(FAULTS / "se-table-ignored"),
    )
    catch = pd.read_csv(folder / "catch.csv")
    fleets = catch[["Year"]].assign(LL=catch["Catch"] - 100, PS=100)
    fleets.to_csv(folder / "catch.csv", index=False)
    for name in "catch", "cpue", "se":
        (folder / f"{name}.csv").rename(folder / f"{name}BET.csv")
    study = open_study(folder)
    assert model_input(study.stocks) == model_input(expected.stocks)
    assert "column LL, PS: These were taken to be fleets" in all_notes(study)


def test_standard_errors_that_match_no_series_or_disagree_with_a_cv_are_refused():
    se = INDEX.assign(cpue=0.2)
    with pytest.raises(InputError, match="its error differs from the one in The se table"):
        opened(INDEX.assign(cv=0.4), se=se)
    with pytest.raises(InputError, match="none of its columns is for a series"):
        opened(se=se[["year"]].assign(a=0.2, b=0.3))


def test_cmsys_titles_are_understood():
    msy = jaxfish.fit(FAULTS / "cmsy-ct-column" / "stocks.csv").estimates["estimate"]
    assert [msy["MSY[GOBY_N]"], msy["MSY[GOBY_S]"]] == pytest.approx([1327.6, 1776.7], abs=0.05)


def test_a_table_without_a_catch_says_which_column_is_lacking():
    table = INDEX.assign(fangst=NOISE)
    with pytest.raises(InputError, match="no column for the catch, which should be called catch"):
        opened(table, table)


def test_only_the_chosen_stock_is_checked():
    path = FAULTS / "one-stock-blocked" / "stocks.csv"
    result = jaxfish.fit(path, stock="GOBY_N")
    assert result.estimates.loc["MSY", "estimate"] == pytest.approx(1327.6, abs=0.05)
    assert last(result, "b_bmsy") == pytest.approx(0.830, abs=5e-4)
    with pytest.raises(InputError, match="line 49, stock GOBY_S"):
        open_study(path)


def test_only_the_chosen_stock_is_checked_in_tables_by_age(tmp_path):
    folder = copy_of("age_comparison", tmp_path)
    expected = open_study(folder)
    for name, column in ("catch", "catch"), ("index", "value"), ("compositions", "age3"):
        table = pd.read_csv(folder / f"{name}.csv")
        table.loc[table["stock"] != expected.settings.stock, column] = -1
        table.to_csv(folder / f"{name}.csv", index=False)
    assert model_input(open_study(folder).stocks) == model_input(expected.stocks)


def test_a_fleet_that_caught_nothing_is_left_out_with_a_note():
    result = jaxfish.fit(FAULTS / "idle-fleet", series={"seine": {"selectivity": "trawl"}})
    assert result.series.query("quantity == 'ssb' and year == 2020")["estimate"].item() == (
        pytest.approx(2973.08, abs=0.005)
    )
    assert any("the fleet seine" in note for note in result.summary["notes"])


def _dated(table, month_and_day):
    return table.assign(year=pd.to_datetime(table["year"].astype(str) + month_and_day))


def _split(table):
    return table.assign(year=[f"{x}/{(x + 1) % 100:02}" for x in table["year"]])


def _pivoted(table):
    long = table.melt("year", var_name="series")
    return long.pivot(index="year", columns="series")


FRAMES = {
    "an unnamed index": lambda x: x.set_index("year").rename_axis(None),
    "dates": lambda x: _dated(x, "-01-01"),
    "dates at the end of the year": lambda x: _dated(x, "-12-31"),
    "an unnamed index of dates": lambda x: _dated(x, "-01-01").set_index("year").rename_axis(None),
    "an index of periods": lambda x: _dated(x, "-01-01").set_index("year").to_period("Y"),
    "pivot": _pivoted,
    "the year kept as a column too": lambda x: x.set_index("year", drop=False),
    "no title": lambda x: x.rename(columns={"year": ""}),
    "pandas's title for none": lambda x: x.rename(columns={"year": "Unnamed: 0"}),
    "split years": _split,
    "split years called seasons": lambda x: _split(x).rename(columns={"year": "Season"}),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_dataframe_is_read_however_its_years_are_kept(form):
    study = opened(FRAMES[form](INDEX), FRAMES[form](CATCH))
    assert model_input(study.stocks) == model_input(opened().stocks)


def test_pivoted_values_and_cvs_stay_together():
    long = pd.concat(
        [INDEX.assign(series="a", cv=0.1), INDEX.assign(series="b", cpue=NOISE, cv=0.3)]
    )
    wide = long.pivot(index="year", columns="series")
    assert model_input(opened(wide).stocks) == model_input(opened(long).stocks)


@pytest.mark.parametrize("header", [",{}\n", '"{}"\n', "Season,{}\n"])
def test_a_file_whose_years_have_no_title_is_read(tmp_path, header):
    for name, table in ("catch", CATCH), ("index", INDEX):
        rows = (_split(table) if "Season" in header else table).to_csv(index=False, header=False)
        (tmp_path / f"{name}.csv").write_text(header.format(table.columns[1]) + rows)
    assert model_input(open_study(tmp_path).stocks) == model_input(opened().stocks)


def test_a_date_within_the_year_is_the_time_of_the_survey_and_a_month_is_no_split_year():
    (index,) = series(opened(_dated(INDEX, "-07-02"))).values()
    assert index.time == pytest.approx(YEARS + 0.5, abs=0.002)
    months = pd.DataFrame({"year": ["2001-02", "2001-03", "2001-04"], "cpue": [3, 2, 4]})
    with pytest.raises(InputError, match="'2001-02', which is not a number"):
        opened(months)


def test_a_title_that_only_extends_that_of_an_index_is_fitted_with_a_note():
    notes = all_notes(opened(INDEX.assign(cpue_north=CPUE * NOISE, survey_area=100 * NOISE[::-1])))
    assert "column cpue_north, survey_area: This was taken to be an abundance index" in notes


def test_std_is_refused_until_the_study_says_what_it_is():
    index = INDEX.assign(cpue_std=NOISE, cv=0.2)
    with pytest.raises(InputError, match="a standard deviation or a standardised index"):
        opened(index)
    for keys in {"series": "cpue_std"}, {"ignore": "cpue"}:
        (only,) = series(opened(index, **keys)).values()
        assert (only.name, only.log_sd[0]) == ("cpue_std", pytest.approx(np.sqrt(np.log(1.04))))


@pytest.mark.parametrize(
    "columns",
    [
        {"Estimate": CPUE, "Std. Error for Estimate": CPUE, "Std. Error for ln(Estimate)": 0.3},
        {"index": 2, "obs": CPUE, "se_log": 0.3},
        {"JPN_LL": CPUE, "JPN_logSE": 0.3, "TAI_LL": NOISE, "TAI_logSE": 0.3},
    ],
)
def test_the_errors_of_other_programs_find_their_series(columns):
    indices = series(opened(pd.DataFrame({"year": YEARS, **columns}))).values()
    assert len(indices) == 1 + ("TAI_LL" in columns)
    assert all((x.log_sd == 0.3).all() for x in indices)


TRAWL = (0.3 * CATCH["catch"] * NOISE).round(1)
FLEETS = CATCH[["year"]].assign(trawl=TRAWL, gillnet=(CATCH["catch"] - TRAWL).round(1))


@pytest.mark.parametrize(
    "extra", [{"All": CATCH["catch"]}, {"TAC": 30}, {"Quota_EU": 9}, {"Effort": 100 * NOISE}]
)
def test_the_sum_over_jabbas_fleets_takes_in_only_catches(extra):
    study = opened(catch=FLEETS.assign(**extra), se=INDEX.assign(cpue=0.2))
    assert study.stocks[0].catch == pytest.approx(CATCH["catch"])
    assert f"not used: {next(iter(extra))}." in all_notes(study)


def test_the_parts_of_the_catch_are_neither_indices_nor_the_catch():
    table = FLEETS.assign(catch=CATCH["catch"], cpue=CPUE)
    assert [*series(opened(table, table))] == ["cpue"]
    parts = FLEETS.set_axis(["year", "discards", "landings"], axis=1).assign(total=CATCH["catch"])
    assert opened(catch=parts).stocks[0].catch == pytest.approx(CATCH["catch"])


def test_rs_write_table_with_years_as_row_names_is_read(tmp_path):
    rows = "".join(f'"{year}" {value}\n' for year, value in INDEX.itertuples(index=False))
    (tmp_path / "index.txt").write_text(f'"cpue"\n{rows}')
    assert model_input(opened(tmp_path / "index.txt").stocks) == model_input(opened().stocks)
