"""Time the simulator, beside ANDES in the same run: python benchmarks/simulator.py"""

import time
import timeit
import warnings
from pathlib import Path

import andes
from targets import report

import ndae

STEP = 1 / 240


def seconds(case, scenario):
    return min(timeit.repeat(lambda: ndae.simulate(case, scenario), number=1, repeat=4))


def main():
    warnings.simplefilter("ignore", ndae.DataWarning)
    fault = ndae.BusFault(time=3, bus=16, x=0.02)
    ninth = seconds(ndae.load_case("ieee39"), ndae.Scenario(duration=30, events=(fault,)))
    report("30 s of the ninth-order 39-bus case", ninth, 1, "s")

    folder = Path(andes.__file__).parent / "cases/kundur"
    raw, dyr = str(folder / "kundur.raw"), str(folder / "kundur_full.dyr")
    peer = andes.load(raw, addfile=dyr, setup=False, no_output=True, default_config=True)
    peer.add("Fault", {"bus": 8, "tf": 1.0, "tc": 1.1, "xf": 0.02})
    peer.setup()
    peer.Toggle.u.v[:] = 0
    peer.PFlow.run()
    peer.TDS.config.tf, peer.TDS.config.tstep, peer.TDS.config.no_tqdm = 10, STEP, 1
    peer.TDS.init()
    began = time.perf_counter()
    assert peer.TDS.run()
    theirs = time.perf_counter() - began
    scenario = ndae.Scenario(step=STEP, events=(ndae.BusFault(time=1, bus=8, x=0.02),))
    ours = seconds(ndae.load_case(raw, dyr=dyr), scenario)
    print(f"10 s of the Kundur fault: ANDES {theirs:.2f} s without its set-up, ndae {ours:.3f} s with it")
    report("our time as a share of ANDES's", 100 * ours / theirs, 10, "%")


if __name__ == "__main__":
    main()
