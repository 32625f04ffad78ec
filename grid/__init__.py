"""What is given: cases and their readers, admittances, power flow, PMU channels and recordings."""

from grid._errors import DataWarning, InputError, PowerFlowError
from grid._network.admittance import admittance_matrix
from grid._network.case import Branch, Bus, Case, DynamicRecord, Generator, Load, Shunt
from grid._network.powerflow import PowerFlow, power_flow
from grid._network.topology import energised, islands
from grid._network.typical import with_typical_machines
from grid._pmu.channels import Channel, find_channels, measurement_matrix, pmu_channels
from grid._pmu.recording import Recording
from grid._readers.load import BUILT_IN_CASES, load_case
from grid._readers.recording import read_recording

__all__ = [
    "BUILT_IN_CASES",
    "Branch",
    "Bus",
    "Case",
    "Channel",
    "DataWarning",
    "DynamicRecord",
    "Generator",
    "InputError",
    "Load",
    "PowerFlow",
    "PowerFlowError",
    "Recording",
    "Shunt",
    "admittance_matrix",
    "energised",
    "find_channels",
    "islands",
    "load_case",
    "measurement_matrix",
    "pmu_channels",
    "power_flow",
    "read_recording",
    "with_typical_machines",
]
