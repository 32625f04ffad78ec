"""The machines against their phasor diagrams, PSS/E's conventions, and the machines that have no model here."""

from dataclasses import replace

import numpy as np
import pytest

import grid
import ndae
from ndae.models import Machine, Stator

pytestmark = pytest.mark.filterwarnings("ignore::grid.DataWarning")

ROUND = (7, 0.03, 0.6, 0.05, 4, 0, 1.8, 1.7, 0.3, 0.55, 0.22)
RECORDS = {
    "GENROU": (*ROUND, 0.15, 0.1, 0.4),
    "GENROE": (*ROUND, 0.15, 0.1, 0.4),
    "GENSAE": (6, 0.05, 0.06, 3, 0, 1.3, 0.8, 0.3, 0.2, 0.1, 0.1, 0.4),
    "GENTPF": (*ROUND, 0.22, 0.15, 0.1, 0.4),
    "GENTPJ": (*ROUND, 0.22, 0.15, 0.1, 0.4, 0.05),
}
FAULT = ndae.Scenario(6, (ndae.BusFault(time=2, bus=6, x=0.1),), pmus=(4, 6, 8))


def with_machine(case, name, values, *more):
    others = tuple(record for record in case.dynamics if record.bus != 3)
    return replace(case, dynamics=(*others, *(grid.DynamicRecord(n, 3, "1", v) for n, v in [(name, values), *more])))


def error_in_swing(estimate, run):
    return np.sqrt(np.mean((estimate["delta_3_1"] - run.truth["delta_3_1"])[run.truth.time > 2.3] ** 2))


def at_rest(case, label):
    model = ndae.Model(case)
    return model.z0[model.labels.index(label)]


@pytest.mark.parametrize("name", RECORDS)
def test_a_machine_rests_on_its_open_circuit_curve(name):
    for volts, saturation in ((1.0, 0.1), (1.2, 0.4)):
        record = grid.DynamicRecord(name, 3, "1", RECORDS[name])
        case = grid.Case("open", (grid.Bus(3, "slack"),), (), (grid.Generator(3, v_set=volts),), dynamics=(record,))
        assert at_rest(case, "efd_3_1") == pytest.approx(volts * (1 + saturation), abs=1e-6)


def test_gentpj_on_load_has_its_saturated_reactances(bare9):
    case = with_machine(bare9, "GENTPJ", RECORDS["GENTPJ"])
    flow = grid.power_flow(case)
    V = flow.voltage[case.bus_index[3]]
    current = np.conj(flow.generation[2] / V)
    flux = abs(V + 0.15j * current) + 0.05 * abs(current)
    ratio = np.sqrt(0.4 * 1.2 / 0.1)
    knee = (ratio - 1.2) / (ratio - 1)
    saturation = 0.1 / (1 - knee) ** 2 * (flux - knee) ** 2 / flux
    xd, xq = 0.15 + 1.65 / (1 + saturation), 0.15 + 1.55 / (1 + saturation * 1.7 / 1.8)
    delta = np.angle(V + 1j * xq * current)
    field = (1 + saturation) * ((V + 1j * xd * current) * np.exp(-1j * delta)).real
    assert [at_rest(case, "delta_3_1"), at_rest(case, "efd_3_1")] == pytest.approx([delta, field])


def test_gentpf_without_saturation_swings_nearly_as_genrou(bare9):
    runs = [with_machine(bare9, name, (*RECORDS[name][:-2], 0, 0)) for name in ("GENROU", "GENTPF")]
    theirs, ours = (ndae.simulate(case, FAULT).truth["omega_3_1"] for case in runs)
    assert np.abs(ours - theirs).max() < 0.05 * np.ptp(theirs)


@pytest.mark.parametrize("name", ["GENROE", "GENSAE", "GENTPJ"])
def test_both_kinds_of_observer_follow_it(bare9, name):
    case = with_machine(bare9, name, RECORDS[name])
    run = ndae.simulate(case, FAULT)
    for estimate in (ndae.design(case, run.pmu).estimate(run.pmu), ndae.estimate_locally(case, run.terminals)):
        assert error_in_swing(estimate, run) < 0.002


def test_a_users_machine_works_in_the_local_observer(bare9):
    class TwoWindings(Machine):
        name = "MYMACHINE"
        parameters = "H D Xd Xq Xp Td Tq"

        @staticmethod
        def equations(e, p, efd):
            field, damper = e.state("eq1", 1, "flux"), e.state("ed1", 0.4, "flux")
            e.rate(field, (efd - field - (p.Xd - p.Xp) * e.id) / p.Td)
            e.rate(damper, (-damper - 0.3 * damper**3 + (p.Xq - p.Xp) * e.iq) / p.Tq)
            return Stator(damper, field, p.Xp, p.Xp)

    case = with_machine(bare9, TwoWindings.name, (3, 0, 1.3, 1.25, 0.2, 6, 0.6))
    run = ndae.simulate(case, FAULT)
    assert error_in_swing(ndae.estimate_locally(case, run.terminals), run) < 0.002


def test_a_first_saturation_of_zero_means_none(bare9):
    none, stated = (with_machine(bare9, "GENROU", (*ROUND, 0.15, 0, high)) for high in (0, 1))
    assert ndae.Model(stated).z0 == pytest.approx(ndae.Model(none).z0)


def test_zero_vrmax_and_ke_are_worked_out_as_psse_does(bare9):
    def exciter(ceiling, ke):
        return "IEEET1", (0, 50, 0.05, ceiling, -ceiling, ke, 0.5, 0.08, 1, 0, 2, 0.1, 3, 0.4)

    field = at_rest(with_machine(bare9, "GENROU", RECORDS["GENROU"]), "efd_3_1")
    ratio = np.sqrt(0.4 * 3 / (0.1 * 2))
    knee = (2 * ratio - 3) / (ratio - 1)
    ke = (1.2 / 10 - 0.2 * ((field - knee) / (2 - knee)) ** 2) / field
    runs = [with_machine(bare9, "GENROU", RECORDS["GENROU"], exciter(*values)) for values in ((0, 0), (1.2, ke))]
    zeros, stated = (ndae.simulate(case, FAULT).truth["efd_3_1"] for case in runs)
    assert np.ptp(stated) > 0.05 and zeros == pytest.approx(stated, abs=1e-6)


def test_an_unknown_machine_is_the_nearest_model_or_is_said_to_be_lost(bare9):
    with pytest.warns(grid.DataWarning, match="GENXYZ is not modelled, so it is read as GENROU.*3_1"):
        assert len(ndae.Model(with_machine(bare9, "GENXYZ", (*RECORDS["GENROU"], 7, 8))).units) == 3
    with pytest.warns(grid.DataWarning, match=r"negative loads with no inertia or estimate: 3_1 \(GENXYZ\)"):
        assert len(ndae.Model(with_machine(bare9, "GENXYZ", (1, 2, 3))).units) == 2


def test_a_step_up_transformer_in_the_generators_record_acts_as_a_branch(bare9):
    explicit = with_machine(bare9, "GENROU", RECORDS["GENROU"], ("SEXS", (0.1, 10, 100, 0.05, -5, 5)))
    flow, transformer = grid.power_flow(explicit), next(b for b in explicit.branches if 3 in (b.from_bus, b.to_bus))
    unit = replace(explicit.generators[2], bus=6, v_set=flow.vm[explicit.bus_index[6]], x_step_up=transformer.x)
    implicit = replace(
        explicit,
        buses=tuple(replace(bus, kind="pv") if bus.number == 6 else bus for bus in explicit.buses if bus.number != 3),
        branches=tuple(branch for branch in explicit.branches if branch is not transformer),
        generators=(*explicit.generators[:2], unit),
        dynamics=tuple(replace(record, bus=6) if record.bus == 3 else record for record in explicit.dynamics),
    )
    theirs, ours = (ndae.simulate(case, FAULT).truth for case in (explicit, implicit))
    for kind in ("delta", "efd"):
        assert ours[f"{kind}_6_1"] == pytest.approx(theirs[f"{kind}_3_1"], abs=1e-5)


def test_written_dynamic_data_leave_other_records_as_they_were(bare9, tmp_path):
    others = "// loads\n0 'IEELAL' * 0 1.0E+10 /\n3 'DISTR1' 6 '01' 1\n   2.50 / a relay\n"
    machines = "".join(f"{k} 'GENCLS' 1 {H} 1 /\n" for k, H in ((1, 23.6), (2, 6.4), (3, 3)))
    (tmp_path / "in.dyr").write_text(machines + others)
    units = tuple(replace(unit, x_source=0.15) for unit in bare9.generators)
    case = replace(bare9, generators=units, dynamics=grid.read_dyr(tmp_path / "in.dyr"))
    ndae.identify(case, ndae.simulate(case, FAULT).terminals).write_dyr(tmp_path / "out.dyr")
    written = (tmp_path / "out.dyr").read_text()
    assert written.endswith(others) and not written.startswith(machines)
