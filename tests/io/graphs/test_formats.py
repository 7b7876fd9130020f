import gzip
import random

import networkx as nx
import pytest

from causal_botorch.errors import CausalBotorchWarning, InputError
from causal_botorch.io import read_graph
from causal_botorch.io.graphs import builder, files

from ..fuzz import damaged

NODES = '<node id="NA"/><node id="007"/><node id="C"/><node id="lone"/>'
XML = '<graphml><graph edgedefault="{}">' + NODES + "{}</graph></graphml>"
GML = 'graph [ directed {} node [ id 0 label "NA" ] node [ id 1 label "007" ] {} ]'
SAME = {
    "edges": "source,target\nNA,007\n007,C\nlone,\n",
    "edges from R": '"","To","From"\n"1","007","NA"\n"2","C","007"\n"3","","lone"\n',
    "edges under a title": "My graph\n\nCause ; Effect\nNA ; 007\n\n# a remark\n007;C\nlone\n",
    "bare edges": "# made by a script\nNA 007\n007 C\nlone\n",
    "matrix": ",NA,007,C,lone\nC,0,0,0,0\nNA,0,1,0,0\n007,0,0,1,0\nlone,0,0,0,0\n",
    "matrix from R": "NA 007 C lone\nNA 0 1 0 0\n007 0 0 1 0\nC 0 0 0 0\nlone 0 0 0 0\n",
    "matrix backwards": "lone,C,007,NA,\n0,0,1,0,NA\n0,1,0,0,007\n0,0,0,0,C\n0,0,0,0,lone\n",
    "bare matrix": "NA,007,C,lone\n0,1,0,0\n0,0,1,0\n0,0,0,0\n0,0,0,0\n",
    "dot": '/**/ strict digraph { rankdir=LR; node [a=b] subgraph s { NA:n -> "0" + "07" } 007->{C} lone}',
    "numbered dot": 'digraph { 0 [label=NA] 1 [label="007"] 2 [label=<<b>C</b>>] 3 [label=lone]\n'
    "0 -> 1 -> 2 [dir=both, arrowtail=none, arrowhead=normal] }",
    "dagitty": 'dag {\nbb="0,0,1,1"\nlone [exposure,pos="1,2"]\nC <- 007 <- NA\n}',
    "graphml": XML.format("directed", '<edge source="NA" target="007"/><edge source="007" target="C"/>'),
    "gml": GML.format(
        1, 'node [ id 2 label "C" ] node [ id "lone" ] edge [ source 0 target 1 ] edge [ source 1 target 2 ]'
    ),
    "sif": "NA pd 007\n007 inhibits C\nlone\n",
    "tetrad": "Graph Nodes:\nNA;007;C;lone\n\nGraph Edges:\n1. NA --> 007 dd nl\n2. C <-- 007\n\n"
    "Graph Attributes:\nBIC: -1\n",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_every_format_is_found_from_its_content(save, text):
    windows = text.replace("\n", "\r\n")
    for content in (text.encode(), windows.encode("utf-16"), gzip.compress(windows.encode("utf-8-sig"))):
        graph = read_graph(save(content, "graph.txt"))
        assert (set(graph), set(graph.edges)) == ({"NA", "007", "C", "lone"}, {("NA", "007"), ("007", "C")})


@pytest.mark.parametrize(
    "text",
    [
        "source;target;Weight;note\nA;B;-0,5;x\n",
        ",A,B\nA,0,-0.5\nB,0,0\n",
        "digraph { edge [weight=-0.5, penwidth=3]; A -> B }",
    ],
)
def test_numbers_become_attributes(save, text):
    assert list(read_graph(save(text)).edges(data=True)) == [("A", "B", {"weight": -0.5})]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("graph { a -- b }", "line 1: the edge a -- b has no direction"),
        ("digraph { edge [dir=none]\n{ a -> b } }", "line 2: the edge a -- b has no direction"),
        ("digraph { a -> b [dir=both] }", "a <-> b is a hidden confounder"),
        ("digraph { a -> b [dir=back] }", "the other way"),
        ("digraph { a -> b [style=invis] }", "invisible"),
        ("digraph { HLA-A -> b }", "needs quotes"),
        ("digraph { a } digraph { b }", "expected the end"),
        ("digraph { 0 [label=a] 1 [label=a] }", "both called 'a'"),
        ("dag { U [latent] U -> a }", "'U' is latent"),
        ("pag { a @-> b }", "uncertain end"),
        ("Graph Nodes:\na;b\nGraph Edges:\n1. a --- b", "line 4: the edge a --- b has no direction"),
        ("Graph Nodes:\na;b\nGraph Edges:\n1. a => b", "expected an edge"),
        (XML.format("undirected", '<edge source="NA" target="C"/>'), "NA -- C has no direction"),
        (XML.format("directed", '<edge source="NA" target="D"/>'), "ends at 'D'"),
        (GML.format(0, "edge [ source 0 target 1 ]"), "has no direction"),
        ("Source,Target,Type\na,b,Undirected", "row 2: the edge a -- b"),
        ("source,target\na,b\nb,c\nc,b", "cycle: b -> c -> b"),
        ("source,target\na,2-Sep", "row 2, column 'target': '2-Sep' looks like a name"),
        ("source,target,weight\na,b,1\na,b,2", "given twice"),
        ("left,right\na,b\nb,c", "cannot tell cause from effect"),
        (",a,b\na,0,1\nc,0,0", "'c' is not a known column"),
        ("digraph " + "{" * 5000, "limit of 100 levels"),
        ("graph [" + " a [" * 5000, "limit of 100 levels"),
        ("<graphml>" + "<a>" * 5000, "limit of 100 levels"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "XML entities"),
        ("digraph { {G} -> {G} }".replace("G", " ".join(f"n{i}" for i in range(1500))), "2,000,000 edges"),
    ],
    ids=lambda value: value[:30],
)
def test_nothing_is_dropped_in_silence(save, text, cause):
    with pytest.raises(InputError, match=f"graph.txt.*{cause}"):
        read_graph(save(text, "graph.txt"))


def test_two_spellings_get_a_warning(save):
    with pytest.warns(CausalBotorchWarning, match="both 'mek' and 'MEK'"):
        assert len(read_graph(save("source,target\nraf,mek\nMEK,erk"))) == 4


def test_limits(save, monkeypatch):
    monkeypatch.setattr(files, "MAX_GRAPH_BYTES", 1000)
    monkeypatch.setattr(builder, "MAX_EDGES", 1)
    for content in (b"a" * 1001, gzip.compress(b"a" * 100_000), SAME["sif"]):
        with pytest.raises(InputError, match="than the limit"):
            read_graph(save(content))


@pytest.mark.slow
def test_a_long_dot_file(save):
    graph = read_graph(save("digraph {" + "".join(f"n{i} -> n{i + 1};\n" for i in range(30_000)) + "}"))
    assert set(graph.edges) == {(f"n{i}", f"n{i + 1}") for i in range(30_000)}


@pytest.mark.slow
@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
@pytest.mark.filterwarnings("ignore::causal_botorch.errors.CausalBotorchWarning")
def test_damage_gives_a_graph_or_a_message(save, text):
    rng = random.Random(0)
    for _ in range(80):
        path = save(damaged(rng, text))
        try:
            assert nx.is_directed_acyclic_graph(read_graph(path))
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("graph_files/zhang2023_G.gv", (36, 144)),
        ("graph_files/lr91.dot", (12, 23)),
        ("graph_files/citcom_dag.xml", (4, 4)),
        ("graph_files/yed_created_edges.graphml", (4, 3, ("Turin", "Ivrea"))),
        ("graph_files/dowhy_simple.gml", (3, 3)),
        ("graph_files/Shrier_2008.dagitty.txt", (13, 19)),
        ("graph_files/lt_standard_adjacency.csv", (38, 57, ("red", "current"))),
        ("graph_files/sachs_cdt_edges.csv", "PIP2 -> PIP3 -> plcg -> PIP2"),
        ("graph_files/M-bias.dagitty.txt", "D <-> Z is a hidden confounder"),
        ("graph_files/galFiltered.sif", "has no direction"),
        ("melanoma36_graph", (36, 144)),
        ("networks/arth150_edges.csv", (107, 150, ("539", "4"))),
        ("networks/ecoli70_edges.csv", (46, 70)),
    ],
)
def test_published_files(data_dir, name, result):
    if isinstance(result, str):
        with pytest.raises(InputError, match=result):
            read_graph(data_dir / name)
    else:
        graph = read_graph(data_dir / name)
        assert (len(graph), len(graph.edges)) == result[:2] and set(result[2:]) <= set(graph.edges)


def test_the_sachs_graph_in_three_formats(data_dir):
    for name in ("sachs_tetrad.txt", "sachs_dagitty.txt"):
        graph = read_graph(data_dir / "graph_files" / name)
        assert nx.utils.graphs_equal(graph, read_graph(data_dir / "sachs" / "edges.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "A,B\nB,C\n",
        "B C\nA B\n",
        "A B {}\nB C {}\n",
        ",A,B,C\nA,False,True,False\nB,False,False,True\nC,False,False,False\n",
        '"","A","B","C"\n"A",FALSE,TRUE,FALSE\n"B",FALSE,FALSE,TRUE\n"C",FALSE,FALSE,FALSE\n',
        "A B C\nA false true false\nB false false true\nC false false false\n",
    ],
)
def test_short_lists_and_logical_matrices(save, text):
    graph = read_graph(save(text))
    assert (sorted(graph), sorted(graph.edges)) == (["A", "B", "C"], [("A", "B"), ("B", "C")])


@pytest.mark.parametrize("text", ["0,1,0\n0,0,1\n0,0,0\n", "0 1\n0 0\n", "0.0e+00 5.0e-01\n0.0e+00 0.0e+00\n"])
def test_a_matrix_with_no_names_is_not_read_as_a_smaller_one(save, text):
    with pytest.raises(InputError, match="row 1: this is a matrix with no names"):
        read_graph(save(text))
