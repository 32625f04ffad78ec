import math
from pathlib import Path

import numpy as np
import pandapower
import pypower
import pytest
from pandapower import networks
from pypower import api
from scipy.io import savemat

import grid
import ndae

pytestmark = pytest.mark.filterwarnings("ignore")


def voltages(source, **options):
    return grid.power_flow(grid.load_case(source, **options)).voltage


def test_a_pypower_case_reads_alike_as_a_dictionary_a_file_and_a_mat_file(tmp_path):
    solved = api.runpf(api.case30(), api.ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"]
    savemat(tmp_path / "struct.mat", {"anything": api.case30()})
    savemat(tmp_path / "loose.mat", api.case30())
    for source in (api.case30(), Path(pypower.__file__).parent / "case30.py", *tmp_path.iterdir()):
        assert voltages(source) == pytest.approx(solved[:, 7] * np.exp(1j * np.radians(solved[:, 8])), abs=1e-7)


def test_a_python_case_is_never_run(tmp_path):
    (tmp_path / "case.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n")
    with pytest.raises(grid.InputError, match="line 1.*never executed"):
        grid.load_case(tmp_path / "case.py")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("at", "junk"), [(0, b"\0" * 200), (297, b"\x7f"), (353, b"\xee"), (900, None)])
def test_a_damaged_mat_file_is_refused_even_if_it_crashes_scipy(tmp_path, at, junk):
    savemat(file := tmp_path / "case.mat", {"mpc": api.case9()})
    content = file.read_bytes()
    file.write_bytes(content[:at] + (junk + content[at + len(junk) :] if junk else b""))
    with pytest.raises(grid.InputError, match="case.mat: damaged"):
        grid.load_case(file)


def test_dc_lines_count_only_on_request():
    case = api.case9() | {"dcline": np.array([[5, 9, 1, 20, 19, 0, 0]])}
    with pytest.warns(grid.DataWarning, match="1 DC lines are left out"):
        assert voltages(case) == pytest.approx(voltages(api.case9()))
    moved = api.case9()
    moved["bus"][[4, 8], 2] += [20, -19]
    assert voltages(case, dc_lines=True) == pytest.approx(voltages(moved))


@pytest.mark.parametrize("name", ["case14", "example_simple", "example_multivoltage", "create_cigre_network_hv"])
def test_pandapower_networks_solve_as_they_do_there(name):
    net = getattr(networks, name)()
    if name == "case14":
        net.load[["const_z_p_percent", "const_z_q_percent", "const_i_p_percent"]] = 30.0
    flow = grid.power_flow(grid.load_case(net))
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True)
    theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    shared = [k for k, bus in enumerate(flow.case.buses) if not bus.internal]
    assert len(shared) > len(net.bus) / 3
    assert flow.voltage[shared] == pytest.approx(
        theirs[[flow.case.buses[k].number for k in shared]].to_numpy(), abs=1e-5
    )


def raw(version, cw=1, cz=1, cm=1, nominal=False):
    """One grid in any version and with any transformer codes: taps 1.05 and 0.98, z = 0.002 + 0.08j on 100 MVA."""
    new, ratings = version >= 34, ",0" * 12
    shunt = "0,20," if version == 30 else ""
    buses = [(1, "G/1, NORTH", 20, 3), (2, "HV", 230, 1), (3, "FAR", 230, 1), (4, "OFF", 20, 4)]
    kv = (21, 220) if nominal else (0, 0)
    taps = {1: (1.05, 0.98), 2: (21, 225.4), 3: (21 / (kv[0] or 20), 225.4 / (kv[1] or 230))}[cw]
    z = {1: "0.002,0.08", 2: "0.005,0.2", 3: f"{0.005 * 250e6},{math.hypot(0.005, 0.2)}"}[cz]
    scale = ((kv[0] or 20) / 20) ** 2
    core = "0.001,-0.004" if cm == 1 else f"{1e5 * scale},{math.hypot(0.001, 0.004) / 2.5 * scale}"
    switched = {
        30: "3,1,1.1,0.9,0,100,'',15",
        32: "3,1,0,1,1.1,0.9,0,100,'',15",
        35: "3,'1',1,0,1,1.1,0.9,0,0,100,'',15",
    }
    unit = "{},'{}',{},5,99,-99,1.02,0," + "0," * (version == 35) + "200,0,0.25,0,0,1,{}"
    sections = [
        *[["GENERAL, THRSHZ=0.0001", "RATING, 1, 'RATE1', 'FIRST'"]] * new,
        [
            f"{n},'{name}',{v},{kind},{shunt if n == 2 else '0,0,' * (version == 30)}1,1,{'1,' * (version > 30)}1.0,0.0"
            for n, name, v, kind in buses
        ],
        ["3,'1',1,1,1,80,30,0,0,0,0"],
        *[["2,'1',1,0,20"]] * (version > 30),
        [unit.format(1, "A", 0, 1), unit.format(1, "B", 50, 0), unit.format(3, "C", 10, 1)],
        ["2,3,'1',0.01,0.1,0.2" + (",'LINE/A'" + ratings if new else ",0,0,0") + ",0,0,0,0,1"],
        *[[]] * new,
        [f"1,2,0,'T',{cw},{cz},{cm},{core},2,'',1", f"{z},250", f"{taps[0]},{kv[0]},0", f"{taps[1]},{kv[1]}"],
        *[[]] * (3 if version == 30 else 10),
        [switched[max(v for v in switched if v <= version)]],
    ]
    body = "".join("@! names\n" * new + "".join(f"{line}\n" for line in section) + "0 / end\n" for section in sections)
    return (
        "@!IC,SBASE\n" * new + (f"0,100,{version},0,1,60" if version > 30 else "0,100 / PSS/E-30") + f"\n\n\n{body}Q\n"
    )


@pytest.mark.parametrize(
    "codes",
    [(v,) for v in range(30, 36)] + [(33, w, z, m, n) for w, z, m in ((2, 2, 2), (3, 3, 1), (3, 1, 2)) for n in (0, 1)],
)
def test_every_raw_version_and_transformer_code_gives_pypowers_solution(tmp_path, codes):
    bus = np.zeros((3, 13))
    bus[:, :8] = [[1, 3, 0, 0, 0.1, -0.4, 1, 1], [2, 1, 0, 0, 0, 20, 1, 1], [3, 1, 70, 25, 0, 15, 1, 1]]
    branch = np.zeros((2, 13))
    branch[:, [0, 1, 2, 3, 4, 8, 10]] = [
        [1, 2, 0.002 * 0.98**2, 0.08 * 0.98**2, 0, 1.05 / 0.98, 1],
        [2, 3, 0.01, 0.1, 0.2, 0, 1],
    ]
    gen = np.pad([[1, 0, 0, 99, -99, 1.02, 100, 1]], ((0, 0), (0, 13)))
    case = {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}
    solved = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"]
    (tmp_path / "a.raw").write_text(raw(*codes))
    expected = solved[:, 7] * np.exp(1j * np.radians(solved[:, 8]))
    assert voltages(tmp_path / "a.raw") == pytest.approx([*expected, 0], abs=1e-7)


@pytest.mark.parametrize("files", ["wecc/wecc.raw wecc/wecc_gencls.dyr", "ieee14/ieee14.raw ieee14/ieee14_ieeevc.dyr"])
def test_other_peoples_cases_are_designed_and_verified(andes_cases, files):
    network, dynamics = (andes_cases / name for name in files.split())
    assert ndae.design(grid.load_case(network, dyr=dynamics)).verify().holds
