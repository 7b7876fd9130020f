import pytest

from causal_botorch.errors import CausalBotorchWarning, InputError
from causal_botorch.io import read_graph

OMNIPATH = """source,target,source_genesymbol,target_genesymbol,is_directed,is_stimulation,is_inhibition
P1,P2,A,B,True,True,False
P2,P3,B,C,True,False,True
"""


def signs(graph):
    return {a + b: sign for a, b, sign in graph.edges(data="sign")}


@pytest.mark.parametrize(
    "text",
    [
        OMNIPATH,
        "A\tB\tActivation\t123\nB\tC\tRepression\t45;67\nB\tC\tUnknown\t8\n",
        "ENTITYA\tENTITYB\tEFFECT\tPMID\nA\tB\tup-regulates activity\t1\nB\tC\tdown-regulates\t2\nB\tC\tdown\t3\n",
        "TF,target gene,sign\nA,B,+\nB,C,-\n",
    ],
)
def test_exports_are_read_with_their_signs(save, text):
    assert signs(read_graph(save(text))) == {"AB": 1, "BC": -1}


def test_an_exports_doubtful_rows(save):
    with pytest.warns(CausalBotorchWarning, match="no direction.*'C - A'"):
        graph = read_graph(save(OMNIPATH + "P3,P1,C,A,False,False,False\nP1,P2,A,B,True,False,True\n"))
    assert signs(graph) == {"AB": None, "BC": -1}
    assert list(read_graph(save(OMNIPATH), measured=["P1", "P2", "P3"])) == ["P1", "P2", "P3"]


def test_a_self_loop_is_left_out(save):
    with pytest.warns(CausalBotorchWarning, match="self-loop of 'b'"):
        assert list(read_graph(save("digraph { a -> b; b -> b }")).edges) == [("a", "b")]


def test_paths_through_what_is_not_measured_are_kept(save):
    path = save("source,target\na,u\nu,v\nv,u\nv,b\nv,c\nc,leaf\n")
    with pytest.warns(CausalBotorchWarning, match="'u', 'v', 'leaf'.*'a -> b'.*'v' acts on several"):
        assert set(read_graph(path, measured=["A", "b", "c"]).edges) == {("a", "b"), ("a", "c")}
    with pytest.raises(InputError, match="Is it the column 'le-af'"):
        read_graph(path, measured=["a", "b", "le-af"])


def test_a_matrix_can_be_read_either_way(save):
    assert list(read_graph(save(",a,b\na,0,0\nb,1,0\n"), transpose=True).edges) == [("a", "b")]


@pytest.mark.parametrize(
    "header", ["Gene1,Gene2,Type", "gene 1,gene 2,sign", "node_a,node_b,type", "Source Gene,Target.Gene,mode"]
)
def test_numbered_ends_with_signs_have_a_direction(save, header):
    graph = read_graph(save(f"{header}\nb,a,+\na,c,-\n"))
    assert list(graph.edges(data="sign")) == [("b", "a", 1), ("a", "c", -1)]


def test_numbered_ends_alone_may_have_no_direction(save):
    with pytest.raises(InputError, match="cannot tell cause from effect by 'protein1' and 'protein2'"):
        read_graph(save("protein1,protein2,combined_score\na,b,900\nb,c,400\n"))
