"""The order of the rows in every fit of the network to a frame."""

from typing import NamedTuple


class RowLayout(NamedTuple):
    """The buses' current balances, then the units' stator equations, then the channels.

    Each has two rows: its real part and its imaginary part. The unknowns ξ, which are the bus voltages and then the
    units' currents, are numbered like the first two groups.
    """

    first_stator_row: int
    first_channel_row: int
    row_count: int

    @property
    def balances(self) -> slice:
        return slice(0, self.first_stator_row)

    @property
    def stators(self) -> slice:
        return slice(self.first_stator_row, self.first_channel_row)

    @property
    def channels(self) -> slice:
        return slice(self.first_channel_row, self.row_count)
