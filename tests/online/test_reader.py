import pytest

from adalloc.errors import InputError
from adalloc.online.problems import PROBLEMS, read

CLUSTER = '{"speeds": {"a": 1, "zürich": 2}}\n'
NETWORK = '{"links": [["a", "b", 1]]}\n'
CYCLE = """{"nodes": {"a": {"capacity": 1, "next": ["b"]}, "b": {"capacity": 1, "next": ["c"]},
"c": {"capacity": 1, "next": ["a"]}}}""".replace("\n", " ")


@pytest.fixture
def load(tmp_path):
    def load(text, name="load-balancing", encoding="utf-8"):
        path = tmp_path / "problem.jsonl"
        path.write_bytes(text.encode(encoding))
        return read(path, PROBLEMS[name].setup, PROBLEMS[name].arrival)

    return load


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("load-balancing", "\n", "is empty"),
        ("load-balancing", CLUSTER, "has no arrivals"),
        ("load-balancing", CLUSTER + '\n{"machines": []}', "line 3: the job has no machine"),
        ("load-balancing", CLUSTER + '{"machines": ["b"]}', "line 2: machine 'b' is not in"),
        ("load-balancing", CLUSTER + '{"machines": ["a"', "line 2: .* one whole JSON object"),
        ("load-balancing", CLUSTER + '["a"]', "line 2: expected one JSON object"),
        ("load-balancing", CLUSTER + '{"machines": ["a"], "sise": 2}', "unknown field `sise`"),
        ("load-balancing", CLUSTER + '{"machines": ["a"], "size": NaN}', "size must be from"),
        ("load-balancing", CLUSTER + '{"machines": ["a"], "size": "2"}', r"got `str` .*\.size"),
        ("load-balancing", CLUSTER + '{"machines": ["a"], "count": 0}', r"line 2: .*\.count"),
        ("load-balancing", CLUSTER + '{"machines": ["a"], "count": 9999999999}', "more than 5,"),
        ("load-balancing", '{"speeds": {"a": 1, "a": 2}}', "the key 'a' is listed twice"),
        ("load-balancing", '{"speeds": {"a": 0}}', r"line 1 \(the setup\): the speed of 'a'"),
        ("dag-flow", CYCLE, "cycle: 'a' → 'b' → 'c' → 'a'"),
        ("dag-flow", '{"nodes": {"a": {"capacity": 1, "next": ["a"]}}}', "cycle: 'a' → 'a'"),
        ("dag-flow", '{"nodes": {"a": {"capacity": 1, "next": ["b"]}}}', "after 'a', node 'b'"),
        ("packing", '{"budgets": {"a": 1}, "eta": 0}', "eta must be from"),
        ("packing", '{"budgets": {"a": 1}}\n{"uses": {}}', "uses no budget"),
        ("packing", '{"budgets": {"a": 1}}\n{"uses": {"a": 1}, "reaches": {"x": 1}}', "ence 'x'"),
        ("routing", '{"links": [["a", "b", 1], ["b", "a", 1]]}', "two links join 'a' to 'b'"),
        ("routing", NETWORK + '{"source": "a", "target": "c"}', "line 2: node 'c'"),
        ("routing", NETWORK + '{"source": "a", "target": "a"}', "are both 'a'"),
        ("posted-prices", '{"supply": {"a": 1' + "0" * 400 + "}}", "the supply of 'a'"),
        ("posted-prices", '{"supply": {"a": 1}}\n{"bundles": [{"items": ["a"]}]}', "`value`"),
        ("facility-location", '{"opening_cost": 1}\n{"at": [1, 2, 3]}', "line 2: .*length 2"),
        ("steiner-tree", '{"root": [0, 1e999]}', "each coordinate of root"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_named_with_its_line(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(text, name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_files_from_windows_read_the_same(load, encoding):
    text = (CLUSTER + '{"machines": ["zürich"]}\n').replace("\n", "\r\n")
    assert load(text, encoding=encoding).arrivals[0].machines == ("zürich",)


def test_a_whole_number_may_have_a_point(load):
    assert len(load(CLUSTER + '{"machines": ["a"], "count": 2.0}').arrivals) == 2


def test_a_legacy_code_page_is_refused_not_guessed(load):
    with pytest.raises(InputError, match=r"line 1: .*save it as UTF-8"):
        load(CLUSTER, encoding="cp1252")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read(tmp_path / "absent", *PROBLEMS["routing"][:2])


def test_counts_repeat_rows_and_shuffling_keeps_each_with_its_line(load):
    instance = load(
        '{"speeds": {"a": 1}, "shuffle": true}\n'
        '{"machines": ["a"], "size": 2, "count": 20}\n'
        '{"machines": ["a"], "size": 3, "count": 20}\n'
        '{"machines": ["a"], "size": 4, "count": 5, "sample": true}\n'
    )
    assert [job.size for job in instance.sample] == [4] * 5
    assert [job.size for job in instance.arrivals] == instance.lines
    assert instance.lines != sorted(instance.lines) == [2] * 20 + [3] * 20
