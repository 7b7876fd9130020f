"""A made-up knock-out screen. The genes' names are real, and every number is invented.

python simulate.py            writes edges.csv, levers.csv, samples.csv and target.csv beside this file
python simulate.py next.csv   plays the lab: fills in that sheet and appends it to samples.csv
"""

import sys
from pathlib import Path

import networkx as nx
import pandas as pd

import causal_botorch as cb

HERE = Path(__file__).parent
EDGES = [
    ("IFNGR1", "JAK1", 0.7),
    ("PTPN2", "JAK1", -0.4),
    ("JAK1", "STAT1", 0.8),
    ("SOCS1", "STAT1", -0.6),
    ("STAT1", "IRF1", 0.8),
    ("IRF1", "B2M", 0.7),
    ("IRF1", "CD274", 0.6),
    ("MYC", "B2M", -0.4),
    ("MYC", "CD274", 0.5),
    ("CMTM6", "CD274", 0.5),
]
CONTROL = {"IFNGR1": 2.0, "PTPN2": 2.0, "SOCS1": 1.5, "JAK1": 2.5, "STAT1": 3.0, "IRF1": 2.5, "MYC": 2.0}
CONTROL |= {"CMTM6": 2.0, "B2M": 4.0, "CD274": 3.0}
LABELS = {f"ko_{gene}": {gene: -mean} for gene, mean in CONTROL.items() if gene not in ("B2M", "CD274")}
# One guide hardly works, and one also hits another gene.
TRUTH = LABELS | {"ko_CMTM6": {"CMTM6": -0.4}, "ko_SOCS1": {"SOCS1": -1.5, "MYC": 0.8}}


def system(seed):
    graph = nx.empty_graph(CONTROL, nx.DiGraph)
    graph.add_weighted_edges_from(EDGES)
    intercept = {gene: CONTROL[gene] - sum(w * CONTROL[a] for a, b, w in EDGES if b == gene) for gene in CONTROL}
    return cb.LinearGaussianSystem(graph, noise_variance=0.16, intercept=intercept, levers=TRUTH, seed=seed)


def measure(cells, conditions):
    settings = [{} if label == "control" else dict.fromkeys(label.split("+"), 1) for label in conditions]
    return pd.concat(map(cells.sample, settings), ignore_index=True).round(2)


def write_files():
    conditions = ["control"] * 24 + ["ko_JAK1"] * 8 + ["ko_SOCS1"] * 8 + ["ko_CMTM6"] * 8
    samples = measure(system(0), conditions).assign(condition=conditions, plate=["A", "B"] * 24)
    levers = [(lever, *effect) for lever, effects in LABELS.items() for effect in effects.items()]
    tables = {
        "samples": samples,
        "edges": pd.DataFrame([edge[:2] for edge in EDGES], columns=["source", "target"]),
        "levers": pd.DataFrame(levers, columns=["lever", "variable", "shift"]),
        "target": pd.DataFrame({"variable": ["B2M", "CD274"], "value": [4.7, 2.1]}),
    }
    for name, table in tables.items():
        table.to_csv(HERE / f"{name}.csv", index=False)


def run_sheet(path):
    sheet, samples = pd.read_csv(path), HERE / "samples.csv"
    sheet[list(CONTROL)] = measure(system(len(pd.read_csv(samples))), sheet["condition"])
    sheet.to_csv(samples, mode="a", header=False, index=False)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run_sheet(sys.argv[1])
    else:
        write_files()
