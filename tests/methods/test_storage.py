import pytest

import jaxsplit as js

VERSION_1 = """{
  "format": "jaxsplit-method",
  "version": 1,
  "name": "clt2",
  "source": "",
  "operators": 2,
  "order": 2,
  "table": [
    [[0.5, 0.5], [0.5, 0.5]],
    [[0.5, -0.5], [0.5, -0.5]]
  ]
}
"""


@pytest.mark.parametrize("n", [1, 2, 3])
def test_round_trip_is_exact(tmp_path, n):
    for name in js.list_methods(n):
        method = js.get_method(name, n)
        method.save(tmp_path / "m.json")
        loaded = js.Method.load(tmp_path / "m.json")
        assert (loaded, loaded.name, loaded.source) == (method, name, method.source)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_version_1_loads_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "m.json").write_text(VERSION_1, encoding, newline=newline)
    assert js.Method.load(tmp_path / "m.json") == js.get_method("clt2", 2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("  ]\n}", "", "not valid JSON"),
        ("jaxsplit-method", "other", 'lacks "format"'),
        ('"version": 1', '"version": 2', "version is 2"),
        ('  "order": 2,\n', "", '"order" should be of type int, but is missing'),
        ('"order": 2', '"order": 3', "states order 3, but its coefficients have order 2"),
        ("[[0.5, 0.5], [0.5", "[[0.6, 0.5], [0.5", "have order 0"),
        ("[[0.5, 0.5], [0.5", '[["x", 0.5], [0.5', "row 1 of the table holds"),
        ("[[0.5, 0.5], [0.5", "[[NaN, 0.5], [0.5", "neither a finite number"),
        ('"operators": 2', '"operators": 3', "should have 3 entries"),
    ],
)
def test_damage_is_named(tmp_path, old, new, cause):
    (tmp_path / "m.json").write_text(VERSION_1.replace(old, new))
    with pytest.raises(ValueError, match=cause) as error:
        js.Method.load(tmp_path / "m.json")
    assert "m.json" in str(error.value)
