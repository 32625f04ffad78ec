import json
from dataclasses import replace

import andes
import numpy as np
import pytest
from pypower import api as pypower

import grid
from grid._readers.matlab import read_struct


def phasors(vm, degrees):
    return vm * np.exp(1j * np.radians(degrees))


@pytest.mark.parametrize("name", ["9", "14", "24_ieee_rts", "33bw", "89pegase", "118", "300", "1354pegase", "2736sp"])
def test_matches_pypower(matpower_cases, name):
    file = matpower_cases / f"case{name}.m"
    data = read_struct(file.read_text(encoding="latin-1"), file)
    data |= {"version": "2", "baseMVA": data["baseMVA"].item()}
    solved, converged = pypower.runpf(data, pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    assert grid.power_flow(grid.load_case(file)).voltage == pytest.approx(phasors(*solved["bus"].T[7:9]), abs=1e-6)


def test_unit_conversions_after_the_matrices_are_applied(matpower_cases):
    flow = grid.power_flow(grid.load_case(matpower_cases / "case33bw.m"))
    assert flow.vm.min() == pytest.approx(0.9131, abs=1e-4)  # Baran and Wu's feeder


@pytest.mark.parametrize("name", ["kundur/kundur", "ieee14/ieee14", "npcc/npcc", "wecc/wecc"])
def test_raw_matches_andes(andes_cases, name):
    system = andes.load(str(andes_cases / f"{name}.raw"), no_output=True, default_config=True)
    system.PFlow.run()
    flow = grid.power_flow(grid.load_case(andes_cases / f"{name}.raw"))
    assert flow.voltage == pytest.approx(system.Bus.v.v * np.exp(1j * system.Bus.a.v), abs=1e-5)


def test_kundur_matches_the_book():
    flow = grid.power_flow(grid.load_case("kundur"))
    assert 100 * flow.generation == pytest.approx([700 + 185j, 700 + 235j, 719 + 176j, 700 + 202j], abs=0.6)


def test_reactive_limits_apply_only_on_request(wscc9):
    units = list(wscc9.generators)
    units[1] = replace(units[1], q_max=0.01)
    case = replace(wscc9, generators=tuple(units))
    free, held = grid.power_flow(case), grid.power_flow(case, q_limits=True)
    assert free.generation[1].imag > 0.05 and free.vm[1] == pytest.approx(1.025)
    assert held.generation[1].imag == pytest.approx(0.01) and held.vm[1] < 1.02


def test_an_impossible_load_is_reported(wscc9):
    with pytest.raises(grid.PowerFlowError, match="did not converge"):
        grid.power_flow(replace(wscc9, loads=(grid.Load(5, 50, 10),)))


def test_channels_obey_kirchhoff(matpower_cases):
    case = grid.load_case(matpower_cases / "case89pegase.m")
    case = replace(case, shunts=())
    flow = grid.power_flow(case)
    channels = grid.pmu_channels(case, case.bus_index)
    values = grid.measurement_matrix(case, channels)[:, : len(case.buses)] @ flow.voltage
    for k, bus in enumerate(case.bus_index):
        leaving = sum(v for v, c in zip(values, channels, strict=True) if c.kind == "I" and c.bus == bus)
        made = sum(s for s, g in zip(flow.generation, case.generators, strict=True) if g.bus == bus)
        assert flow.voltage[k] * np.conj(leaving) == pytest.approx(made - flow.demand[k], abs=1e-6)


def test_case_survives_json(andes_cases):
    case = grid.load_case(andes_cases / "npcc/npcc.raw", dyr=andes_cases / "npcc/npcc_full.dyr")
    assert grid.Case.from_dict(json.loads(json.dumps(case.to_dict()))) == case
