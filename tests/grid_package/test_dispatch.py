from dataclasses import replace

import pytest

import grid

CLEAN = grid.UnitOutput(1, "1", 71.6, 27.0), grid.UnitOutput(3, "1", None, None, in_service=False)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("bus,id,p_mw,q_mvar,status\n1,1,71.6,27,1\n3,1,,,0\n", "utf-8"),
        (
            "SCADA export\n\nBus;ID;P (MW);Q [Mvar];Status\r\n1;'1';71,6;27,0;on\r\n3;1,0;NaN;-;OFF\r\n;;;;\r\n",
            "utf-16",
        ),
        ("status\tMvar\tMW\tbus\n\t27\t71.6\t1.0\nfalse\t\t\t3\n", "utf-8-sig"),
    ],
)
def test_a_dispatch_however_it_was_saved(wscc9, tmp_path, text, encoding):
    (tmp_path / "d.csv").write_bytes(text.encode(encoding))
    assert grid.read_dispatch(tmp_path / "d.csv", wscc9) == CLEAN


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("4,1,10,0", "line 2: wscc9 has no unit at bus 4"),
        ("2,7,10,0", "line 2: the id must be one of those at bus 2: 1, B"),
        ("2,,10,0", "line 2: the id must be one of"),
        ("1,1,10,0\n1,1,20,0", "line 3: unit 1_1 is listed twice"),
        ("1,1,ten,0", "line 2: `ten` in column p_mw is not a number"),
        ("1,1,inf,0", "line 2: `inf` in column p_mw is not finite"),
        ('1,1,"1,250",0', "could mark decimals or thousands"),
        ("1,1,10,0,maybe", "the status must be 1 or 0"),
        ("", "no rows"),
    ],
)
def test_a_bad_dispatch_names_its_line(wscc9, tmp_path, rows, message):
    case = replace(wscc9, generators=(*wscc9.generators, replace(wscc9.generators[1], id="B")))
    (tmp_path / "d.csv").write_text(f"bus,id,p_mw,q_mvar,status\n{rows}\n")
    with pytest.raises(grid.InputError, match=message):
        grid.read_dispatch(tmp_path / "d.csv", case)
