"""Advice for four accepted assessments, against their working groups' tables and SAM's forecast."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxfish

SAITHE, COD, HERRING = "north_sea_saithe_2025", "north_sea_cod_2021", "western_baltic_herring_2026"
COLUMNS = {
    "catch": "catch",
    "landings": "landings",
    "discards": "discards",
    "fbar": "f",
    "fbar_landings": "landed_f",
    "fbar_discards": "discarded_f",
    "ssb_advice_year": "advice_year_biomass",
    "ssb_next": "biomass",
}


def stored(folder, name):
    return json.loads((folder / "expected" / f"{name}.json").read_text())


def agreed_points(folder):
    return {name: x for name, x in stored(folder, "reference_points").items() if name != "units"}


def test_blue_whiting_s_forty_scenarios_are_the_working_group_s(reference):
    folder = reference / "ices" / "stocks" / "blue_whiting_2024"
    table = pd.read_csv(folder / "expected" / "catch_scenarios.csv", index_col="basis")
    fs = [float(x.removeprefix("F = ")) for x in table.index[15:]]
    # The group's SSB in 2025 has the weights of 2024, and so is given as a number.
    options = {
        "f": fs,
        "catch_last": [1, 0.8, 1.25],
        "previous_advice": [0.8, 1.25],
        "ssb": 5_966_970,
    }
    keys = {"previous_advice": 1_529_754, "deterministic": True, "selectivity_years": 1, "peels": 0}
    keys |= {
        "recruitment_years": "1996:last-1",
        "options": options,
        "plan": {"name": "The strategy"},
    }
    sheet = jaxfish.advice(folder, advice=agreed_points(folder) | keys)
    names = [
        *("The strategy", "MSY approach: FMSY", "F = 0", "F = Fpa", "F = Flim"),
        *(f"SSB (2026) = {x}" for x in ("Blim", "Bpa", "MSY Btrigger")),
        *("F = F (2024)", "SSB (2026) = 5,966,970"),
        *(f"Catch (2025) = catch (2024){x}" for x in ("", " -20%", " +25%")),
        *(f"Catch (2025) = advice (2024){x}" for x in (" -20%", " +25%")),
        *(f"F = {f:g}" for f in fs),
    ]
    ours = sheet.options.set_index("option").loc[names]
    assert len(ours) == len(table) == 40
    np.testing.assert_allclose(ours["catch"], table["catch"].replace(5, 0), rtol=1e-3)
    np.testing.assert_allclose(ours["biomass"], table["ssb_next"], rtol=1e-3)
    np.testing.assert_allclose(
        ours["f"], table["fbar"], atol=6e-4
    )  # They are printed to 3 decimals.
    for name in "catch_change", "advice_change":
        np.testing.assert_allclose(100 * ours[name], table[f"{name}_pct"], atol=0.06)
    assert sheet.advice == pytest.approx(1_447_054, rel=1e-4)
    assert ours["advice_year_biomass"].iloc[0] == pytest.approx(6_188_427, rel=1e-4)

    assumed = sheet.tables["assumptions"].set_index("assumption")["value"]
    theirs = pd.read_csv(folder / "expected" / "assumptions.csv", index_col="variable")["value"]
    for year in 2024, 2025, 2026:
        name = f"age 1 ({year})"
        assert assumed[f"Recruitment, {name}"] == pytest.approx(theirs[f"R {name}"], rel=1e-4)
    assert assumed["Total catch (2024)"] == pytest.approx(theirs["Total catch (2024)"], rel=1e-8)
    inputs = pd.read_csv(folder / "expected" / "forecast_inputs.csv")
    for name, ours_name in ("selectivity", "selectivity"), ("weight_later", "weight"):
        np.testing.assert_allclose(
            sheet.tables["forecast_inputs"][ours_name], inputs[name], atol=2e-5
        )
    assert any("taken to be preliminary" in x for x in sheet.problems)


def group_s_keys(folder):
    """Return the settings with which SAM made a stock's tables."""
    stated = stored(folder, "forecast_settings")
    case = json.loads((folder / "case.json").read_text()) if (folder / "case.json").exists() else {}
    advice = agreed_points(folder) | {
        "biology_years": stated["ave.years"],
        "recruitment_years": stated["rec.years"],
        "selectivity_years": stated["overwriteSelYears"],
        "tac": stated["previous_tac_stand_in"],
        "previous_advice": stated["previous_advice_stand_in"],
        "f_after_catch": "intermediate",
        "peels": 0,
    }
    return case | {"advice": advice}, stated["advice_year"]


def in_their_order(sheet, table):
    year = sheet.summary["year"]
    reduced = f"x SSB ({year}) / MSY Btrigger"
    rule = f"MSY approach: FMSY {reduced}" if sheet.advice else f"F = FMSY {reduced}"
    names = {
        "MSY approach: FMSY x SSB / MSY Btrigger": rule,
        "FMSY lower x SSB / MSY Btrigger": f"F = FMSY lower {reduced}",
        "F = F of the interim year": f"F = F ({year - 1})",
        "Catch = previous TAC": f"Catch ({year}) = TAC ({year - 1})",
        "Catch = previous TAC - 20%": f"Catch ({year}) = TAC ({year - 1}) -20%",
        "Catch = previous TAC + 25%": f"Catch ({year}) = TAC ({year - 1}) +25%",
        "SSB next = Blim": f"SSB ({year + 1}) = Blim",
        "SSB next = Bpa = MSY Btrigger": f"SSB ({year + 1}) = Bpa",
        "SSB next = SSB of the advice year": f"SSB ({year + 1}) = SSB ({year})",
    }
    return sheet.options.set_index("option").loc[[names.get(x, x) for x in table.index]]


def their_table(folder, suffix):
    """Return SAM's table, in which the F of 1e-6 that stands for no fishing catches nothing."""
    table = pd.read_csv(folder / "expected" / f"catch_scenarios{suffix}.csv", index_col="basis")
    table.loc["F = 0", [*COLUMNS][:6]] = 0.0
    return table


def elements(root):
    return [(x.tag, x.text) for x in root.iter() if not len(x)]


@pytest.mark.slow
@pytest.mark.parametrize("stock", [SAITHE, COD, HERRING])
def test_the_other_stocks_tables_are_sam_s(reference, stock, tmp_path):
    folder = reference / "ices" / "stocks" / stock
    keys, year = group_s_keys(folder)
    sag = {"StockCode": "pok.27.3a46", "ContactPerson": "someone@example.org"}
    exact = {"deterministic": True, "future_recruitment": "mean", "sag": sag}
    sheet = jaxfish.advice(folder, out=tmp_path, report=False, **keys, **exact)
    assert sheet.converged
    assert sheet.summary["year"] == year
    table = their_table(folder, "_deterministic")
    ours = in_their_order(sheet, table)
    # SAM draws the cod's maturity even in a deterministic forecast, which moves SSB and so the rule's F.
    rows, columns = (slice(1, None), [*COLUMNS][:6]) if stock == COD else (slice(None), COLUMNS)
    for name in columns:
        np.testing.assert_allclose(
            ours[COLUMNS[name]][rows], table[name][rows], rtol=1e-4, atol=1e-9
        )
    assert (sheet.advice == 0) == (stock == HERRING)

    if stock == SAITHE:
        written, expected = (
            ElementTree.parse(x / "sag.xml").getroot() for x in (tmp_path, folder / "expected")
        )
        assert (written.tag, written.attrib) == (expected.tag, expected.attrib)
        for (tag, text), (their_tag, their_text) in zip(
            elements(written), elements(expected), strict=True
        ):
            assert tag == their_tag
            if text != their_text:  # The last printed figure can differ by one.
                unit = 10.0 ** -len(their_text.partition(".")[2])
                assert float(text) == pytest.approx(float(their_text), abs=1.01 * unit, rel=2e-5)

    # SAM's medians have Monte Carlo errors of up to 0.5% in the catch at a given F, and 0.8% in the SSB.
    sheet = jaxfish.advice(folder, **keys)
    table = their_table(folder, "")
    ours, is_reduced = in_their_order(sheet, table), table.index.str.contains("Btrigger")
    assert (
        abs(ours["catch"].array - table["catch"])
        <= 3 * (0.005 + 0.008 * is_reduced) * table["catch"]
    ).all()
    np.testing.assert_allclose(ours["biomass"], table["ssb_next"], rtol=3 * 0.008)
    risk = table["p_below_blim"].to_numpy()
    np.testing.assert_allclose(
        ours["p_below_blim"], risk, atol=3 * (0.25 / 2000 + 0.25 / 5000) ** 0.5
    )
    assert (sheet.advice == 0) == (stock == HERRING)
