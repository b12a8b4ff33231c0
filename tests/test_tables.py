"""Tables as spreadsheets give them, and variables that do not mean what they seem to."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hsia_jax as hsia
from hsia_jax import Choice, Discrete, Problem, Real

from .helpers import KEY

QUICK = {"method": hsia.Classic(8), "swarms": 1, "steps": 2}
CLEAN = "name,price\nM1,260\nM2,120.5\nM3,180\n"


def table(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def price(x, _):
    return x["part"]["price"]


def trace(variables, objective=price):
    return jax.eval_shape(lambda: hsia.init(Problem(variables, objective), KEY, **QUICK))


@pytest.mark.parametrize(
    "parts",
    [
        table(CLEAN),
        table(CLEAN, dtype=str),
        table(CLEAN).convert_dtypes(),
        table("name,price,\nM1,260,\n,,\nM2,120.5,\nM3,180,\n , ,\n", index_col=0),
        table(",name,price\n,M1,260\n,,\n,M2,120.5\n,M3,180\n"),
        table("ï»¿name , price\n M1, 260\nM2\xa0,120.5 \nM3 ,180\n"),
        table("maker,name,price\nA,M1,260\nB,M2,120.5\nC,M3,180\n"),
        table("day,stock,motor,price\n1/2/24,y,M1,260\n3/2/24,n,M2,120.5\n4/2/24,,M3,180\n"),
        table("motor,supplier name,price\nM1,A,260\nM2,A,120.5\nM3,B,180\n"),
        table("motor,ID,price\nM1,7,260\nM2,7,120.5\nM3,8,180\n"),
        table("name,price\nM1,260,\nM2,120.5,\nM3,180,\n", index_col=False),
        table("name,mass,price\nM1,,260\nM2,ask,120.5\nM3,2,180\n"),
        table("name;price\nM1;260\nM2;120,5\nM3;180\n", sep=";", decimal=","),
        table(CLEAN + "M4,999\n").assign(since=pd.Timestamp(2020, 1, 1), new=True).iloc[[0, 1, 2]],
        {f"M{i + 1}": {"price": p, "by": "A"} for i, p in enumerate(["260", 120.5, 180])},
    ],
)
def test_an_untidy_table_is_read_as_the_clean_one(parts):
    choice = Choice(parts)
    assert choice.labels == ("M1", "M2", "M3")
    assert choice.decode(jnp.arange(3.0))["price"].tolist() == [260, 120.5, 180]
    trace({"part": choice})


def test_text_goes_to_the_report_and_padded_names_still_work():
    parts = table("name,supplier, price,mass\nM1 ,North,260,1\nM2 ,South,120.5,\n")
    problem = Problem({"part": Choice(parts)}, lambda x, _: x["part"][" price"])
    result = hsia.solve(problem, KEY, start=[{"part": "M1 "}, {"part": "M2"}], **QUICK)
    assert result.to_dict()["x"] == {"part": "M2"} and result.x["part"]["price"] == 120.5
    assert result.to_dict()["text"] == {"part.supplier": "South"}
    assert ["part.supplier", "South"] in [line.split() for line in str(result).splitlines()]
    assert result.to_columns()["part.supplier"].tolist() == ["South"]
    assert problem.variables["part"].encode(result.x["part"]) == 1


def test_a_table_of_numbers_alone_is_named_by_its_rows():
    assert Choice(table("id,price\n6204,3\n6205,4\n")).labels == (0, 1)
    assert Choice(table("id,by,price\n6204,A,3\n6205,A,4\n")).labels == (6204, 6205)


@pytest.mark.parametrize("heading", ["name", "bearing"])
def test_a_name_may_begin_with_a_number(heading):
    assert Choice(table(f"{heading},price\n6204 ZZ,3\n6205 ZZ,4\n")).labels == (
        "6204 ZZ",
        "6205 ZZ",
    )


LONG = pd.DataFrame({"name": [f"P{i}" for i in range(5000)], "price": [1.0, np.nan] * 2500})


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        (table("name,price\nM1,1\nM2,\nM3,3\n"), "'price'.*gap in row 'M2'.*Fill"),
        (LONG, r"gap in row 'P1' \(and 2,499 more\)"),
        (table("name,price\nM1,1\nM2,ask\nM3,3\n"), "'price'.*'ask' in row 'M2'.*drop the row"),
        (table("name,price\nM1,low\nM2,high\n"), "'price', which is text.*'low' in row 'M1'"),
        (table("name,price\nM1,$12\nM2,$14\n"), "'price'.*row 'M1'.*no unit"),
        (table("name;price\nM1;120,5\nM2;9\n", sep=";"), "'120,5' in row 'M1'.*decimal"),
        (table("name,price\nM1,1\nM1 ,2\nM1,3\n"), "share a label, 'M1'"),
        (table("name,price\nM1,1\n,2\n", index_col=0), "row 1 .* has no name"),
        (table("motor,price\nM1,1\n,2\n"), "row 1 .* has no name"),
        (table(CLEAN.replace(",", ";")), "sep=';'"),
        (table("name,price,mass\nM1,4,2,\nM2,3,5,\n"), "'mass' is empty.*index_col=False"),
        (table("name,price,mass\nM1,4,2,\nM2,3,5,\n", index_col=0), "index_col=False"),
        (table("ID,maker,price\nM1,A,1\nM1,B,2\n"), "column 'ID' has 'M1'.*set_index"),
        (table("Motors,\n" + CLEAN), "'Motors'.*skiprows"),
        (table("Motors\n" + CLEAN), "'Motors'.*skiprows"),
    ],
)
def test_a_fault_is_named_briefly(parts, words):
    with pytest.raises(ValueError, match=f"'part'.*{words}") as caught:
        trace({"part": Choice(parts)})
    assert len(str(caught.value)) < 300


def test_a_column_that_is_not_there_lists_those_that_are():
    with pytest.raises(KeyError) as caught:
        trace({"part": Choice(table("name,Price\nM1,1\n"))})
    assert "has the columns 'Price'" in " ".join(caught.value.__notes__)


def itself(x, _):
    return x["part"] * 1.0


@pytest.mark.parametrize(
    ("part", "objective", "words"),
    [
        (Choice(table("name,price\nM1,9\nM2,1.260\n", dtype=str)), price, "'1.260' in row 'M2'"),
        (Discrete(["980", "1.260"]), itself, "'1.260'.*thousands"),
        (Choice(table("motor,price\nM1,1\nM1,2\n")), price, "'M1' more than once"),
        (Choice(table(CLEAN + "Total,560.5\n")), price, "'Total', looks like a sum"),
        (Choice(table("name,price\n6204 ZZ,1\n6205 ZZ,2\nTotal,3\n")), price, "like a sum"),
        (Choice(table("size,price\n10,1\n12,2\n16,2\nTotal,5\n")), price, "like a sum"),
        (Choice(table("size,price,mass\n1,4,2,\n2,3,5,\n")), price, "index_col=False"),
        (Choice(table("motor,price,mass,n\nM1,4,2,1,,\nM2,3,5,1,,\n")), price, "index_col=False"),
        (Choice([16, 32, 64]), itself, "index.*Discrete"),
        (Choice(pd.Series({"M1": 260.0, "M2": 120.5})), itself, "index.*to_frame"),
        (Choice(["tin", "oak"]), lambda x, _: 1.0 * (x["part"] == "tin"), "'part'.*always false"),
        (Real(0, 1), lambda x, _: jax.jit(lambda a, b: b)(x["part"], 1.0), "depends on 'part'"),
    ],
)
def test_a_doubtful_reading_stands_with_a_warning(part, objective, words):
    with pytest.warns(UserWarning, match=words) as caught:
        trace({"part": part}, objective)
    assert caught[0].filename == __file__


def test_a_variable_that_only_an_output_reads_is_in_use():
    state = trace(
        {"a": Real(0, 1), "b": Choice([0, 1])}, lambda x, _: hsia.Evaluation(x["a"], outputs=x["b"])
    )
    assert state.position.shape == (1, 8, 2)


@pytest.mark.parametrize(
    "parts",
    [
        table("name,power,price\n,kW,EUR\nM1,4,260\nM2,2.2,120\nM3,3,180"),
        table("name,speed,price\n-,1/min,[€]\nM1,4,260\nM2,2.2,120\nM3,3,180"),
        table("name,price\n,EUR\nM1,260\nM2,120\nM3,180", index_col=0),
        table("name,power,price\n,kW,EUR\nM1,4,260\nM2,2.2,120", header=[0, 1]),
        table("part,rating,,sales\nname,power,speed,price\nM1,4,9,260\nM2,2.2,8,120\nM3,3,7,180"),
    ],
)
def test_a_second_row_of_the_header_is_named_as_the_cause(parts):
    with pytest.raises((ValueError, KeyError), match=r"(?s)(units|two rows).*skiprows=\[1\]"):
        trace({"part": Choice(parts)})


@pytest.mark.parametrize(
    "day", ["05.03.2024", "5.3.24", "2024.03.05", "5. März 2024", "05.03.2024 12:30"]
)
def test_dates_with_points_are_text(day):
    choice = Choice(table(f"since,motor,price\n{day},M1,260\n{day.replace('5', '6')},M2,120"))
    assert choice.labels == ("M1", "M2") and dict(choice.text)["since"][0] == day
