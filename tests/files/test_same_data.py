"""The same data give the same N as rows, as a frequency table and as a log, in any kind of file."""

import csv
import importlib

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import capjax as cj

IDENTIFIERS = ["{}", "{:05d}", "P-{:03d}", "9{:017d}"]


def text(sep, **options):
    return lambda table, path: table.to_csv(path, sep=sep, index=False, **options)


def like_r(table, path):
    table.set_axis([f"r{i}" for i in range(len(table))]).to_csv(
        path, sep="\t", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    )


def commented(table, path):
    path.write_text("# Simulated\n# " + table.to_csv(sep=" ", index=False), encoding="utf-8")


def factors(table):
    return table.astype({name: "category" for name in table if table[name].dtype.kind == "O"})


def spss(table, path):
    codes, levels = pd.factorize(table["sex"])
    labels = {"sex": dict(enumerate(levels, 1))}
    write = importlib.import_module("pyreadstat").write_sav
    write(table.assign(sex=codes + 1), path, variable_value_labels=labels)


def rds(table, path):
    importlib.import_module("rdata").write_rds(path, factors(table))


WRITERS = {
    "comma.csv": ("pandas", text(",")),
    "semicolon.csv": ("pandas", text(";", decimal=",", quoting=csv.QUOTE_ALL)),
    "bar.txt.gz": ("pandas", text("|")),
    "row names.tsv": ("pandas", like_r),
    "commented.txt": ("pandas", commented),
    "book.xlsx": ("openpyxl", lambda table, path: table.to_excel(path, index=False)),
    "a.parquet": ("pyarrow", lambda table, path: table.to_parquet(path)),
    "a.feather": ("pyarrow", lambda table, path: table.to_feather(path)),
    "a.dta": ("pandas", lambda table, path: factors(table).to_stata(path, write_index=False)),
    "a.sav": ("pyreadstat", spss),
    "a.rds": ("rdata", rds),
}


def simulated(seed):
    rng = np.random.default_rng(seed)
    sex = rng.choice(["female", "male"], rng.integers(80, 120))
    y = rng.poisson(np.where(sex == "male", *rng.uniform(0.8, 2.0, 2)))
    ids = [IDENTIFIERS[seed].format(i) for i in rng.choice(900, len(y), replace=False)]
    rows = pd.DataFrame({"unit": ids, "y": y, "sex": sex})[y > 0].reset_index(drop=True)
    table = rows.groupby(["y", "sex"]).size().reset_index(name="units")
    log = rows.loc[rng.permutation(rows.index.repeat(rows["y"])), ["unit", "sex"]]
    return rows, table, log.assign(day=rng.integers(1, 300, len(log))).reset_index(drop=True)


def population(y):
    """N solves lam / (1 - exp(-lam)) = mean(y)."""
    return len(y) / -np.expm1(-brentq(lambda lam: lam / -np.expm1(-lam) - y.mean(), 1e-6, 50))


@pytest.mark.parametrize("seed", range(len(IDENTIFIERS)))
@pytest.mark.parametrize("name", WRITERS)
def test_every_shape_in_every_file_gives_one_n(name, seed, tmp_path):
    library, write = WRITERS[name]
    pytest.importorskip(library)

    def saved(table):
        write(table, tmp_path / name)
        return cj.read_table(tmp_path / name)

    rows, table, log = simulated(seed)
    units = cj.count_sightings(saved(log), "unit", covariates="sex", name="y")
    fits = [
        cj.estimate_popsize("y ~ sex", saved(rows)),
        cj.estimate_popsize("y ~ sex", saved(table), weights="units"),
        cj.estimate_popsize("y ~ sex", units),
    ]
    right = sum(population(y) for _, y in rows.groupby("sex")["y"])
    assert [fit.popsize.estimate for fit in fits] == pytest.approx([right] * 3, rel=1e-7)
