"""Each controller's output follows ANDES's to 1 % of its swing, through a fault."""

import andes
import numpy as np
import pytest

import ndae

pytestmark = pytest.mark.filterwarnings("ignore::grid.DataWarning")

MACHINE = "'GENROU' 1 8 0.03 0.4 0.05 6.5 2 1.8 1.7 0.3 0.55 0.25 0.06 0 0"
RECORDS = {
    "ESST3A": "0.02 0.2 -0.2 8 1 10 200 0.01 10 -10 1 6.15 0.09 9 0.2 0.081 5.8 5 0.4 1 0",
    "ESST4B": "0.02 3.4 3.4 1 -0.87 0.01 1 0 1 -0.87 0 5.9 0 7.4 0.11 0 0",
    "ESST1A": "1 1 0.02 9 -9 1 10 0.5 0.4 190 0.02 20 -20 7.8 -6.7 0.08 0.01 1 0 4.4",
    "EXST1": "0.02 9 -9 1 10 100 0.02 9 -9 0.05 0.01 1",
    # ANDES passes by the transducer of these two.
    "ESDC2A": "0 50 0.05 0.02 0.01 9 -9 1 0.5 0.08 1 0 2.3 0.03 3.1 0.3",
    "EXAC1": "0 0.1 0.05 200 0.02 50 -50 0.8 0.03 1 0.2 0.38 1 3.14 0.03 4.18 0.1",
    "SCRX": "0.1 10 100 0.05 -5 6 1 0",  # not fed from the terminals, which makes it the SEXS that ANDES has
    "IEEEG1": "0 0 20 0.1 0.05 0.2 1 -1 1 0 0.3 0.3 0 5 0.4 0 0.5 0.3 0 0 0 0",
    "IEESGO": "0.1 0.05 0.2 0.3 5 0.5 20 0.7 0.4 1 0",
    "GAST": "0.05 0.4 0.1 3 1 2 1 0 0",
    "ST2CUT": "1 0 3 0 10 -0.1 0.02 0.03 10 10 0.15 0.05 0.15 0.05 0.1 0.1 0.1 -0.1 0 0",
    "IEEEST": "1 0 0 0 0 0 0 0 0.15 0.05 0.15 0.05 10 10 10 0.1 -0.1 0 0",
    "REGCA1": "0 0.02 10 0.9 0.4 1.22 1.2 0.4 0.1 -1.3 0.02 0.7 99 -99 0.7",
    "REECA1": "0 0 0 0 0 0 0.5 1.3 0 -0.05 0.05 0 1.05 -1.05 0 0 0 0 0.05 0.6 -0.6 9 -9 1 0.1 1 0.1 0 0.05 99 -99 "
    "1 0 1.3 0.05 0.2 1.3 0.4 1.3 0.8 1.3 1 1.3 0.2 1.3 0.4 1.3 0.8 1.3 1 1.3",
}
FOR_ANDES = RECORDS | {
    "ESST1A": "1 1 0.02 9 -9 10 1 0.4 0.5 20 -20 190 0.02 4.4 0 7.8 -6.7 0.01 1 0.08",  # in the order that it reads
    "SCRX": "0.1 10 100 0.05 -5 6",
    # It takes these as on the system's base, which is a ninth of the machines'.
    "IEESGO": RECORDS["IEESGO"].replace(" 20 ", " 180 "),
    "ESST3A": RECORDS["ESST3A"].replace(" 0.09 9 0.2 0.081 ", " 0.01 9 0.2 0.009 "),
}
DURATION = 4


def dyr_text(units, records):
    lines = [f"{bus} {MACHINE} /" for bus, models in units.items() if "REGCA1" not in models]
    lines += [f"{bus} '{model}' 1 {records[model]} /" for bus, models in units.items() for model in models]
    return "\n".join(lines) + "\n"


def run_both(raw, units, fault, folder):
    (folder / "theirs.dyr").write_text(dyr_text(units, FOR_ANDES).replace("SCRX", "SEXS"))
    peer = andes.load(str(raw), addfile=str(folder / "theirs.dyr"), setup=False, no_output=True, default_config=True)
    peer.add("Fault", {"bus": fault.bus, "tf": fault.time, "tc": fault.time + fault.duration, "xf": fault.x})
    peer.setup()
    peer.PFlow.run()
    peer.TDS.config.tf, peer.TDS.config.tstep, peer.TDS.config.no_tqdm = DURATION, 1 / 240, 1
    assert peer.TDS.run()
    (folder / "ours.dyr").write_text(dyr_text(units, RECORDS))
    case = ndae.load_case(raw, dyr=folder / "ours.dyr")
    as_in_andes = ndae.ModelOptions(controllers=True, speed_voltage=False)
    return peer, ndae.simulate(
        case, ndae.Scenario(DURATION, (fault,), noise=ndae.Noise(sigma=0), model=as_in_andes)
    ).truth


def error_in_swings(ours, column, peer, address, fault, after_switching=0.01):
    theirs = np.interp(ours.time, peer.dae.ts.t, peer.dae.ts.y[:, address])
    is_smooth = np.all(
        [
            (ours.time < at - 0.01) | (ours.time > at + after_switching)
            for at in (fault.time, fault.time + fault.duration)
        ],
        axis=0,
    )
    error = np.abs(ours[column] - theirs)[is_smooth].max() / np.ptp(theirs)
    print(f"{column}: {error:.2%} of {np.ptp(theirs):.3g}")
    return error


@pytest.mark.parametrize(
    "units",
    [
        [("ESST1A", "IEEEG1"), ("ESST4B", "IEESGO"), ("ESST3A", "GAST"), ("ESDC2A", "GAST")],
        [("EXST1", "IEEEG1", "ST2CUT"), ("SCRX", "IEESGO"), ("EXAC1", "GAST"), ("EXST1", "IEEEG1", "IEEEST")],
    ],
)
def test_exciters_governors_and_stabilisers(units, andes_cases, tmp_path):
    fault = ndae.BusFault(time=1, bus=8, x=0.1)
    peer, ours = run_both(andes_cases / "kundur/kundur.raw", dict(enumerate(units, 1)), fault, tmp_path)
    errors = [
        error_in_swings(ours, f"{kind}_{k + 1}_1", peer, variable.a[k], fault)
        for k in range(len(units))
        for kind, variable in (("efd", peer.GENROU.vf), ("pm", peer.GENROU.tm))
    ]
    assert max(errors) < 0.01


def test_a_wind_plant(andes_cases, tmp_path):
    fault = ndae.BusFault(time=1, bus=9, x=0.3, duration=0.5)
    units = dict.fromkeys((1, 2, 3, 6), ("EXST1",)) | {8: ("REGCA1", "REECA1")}
    peer, ours = run_both(andes_cases / "ieee14/ieee14.raw", units, fault, tmp_path)
    outputs = {"p_8_1": peer.REGCA1.Pe, "q_8_1": peer.REGCA1.Qe}
    assert (
        max([error_in_swings(ours, name, peer, variable.a[0], fault, 0.045) for name, variable in outputs.items()])
        < 0.01
    )
