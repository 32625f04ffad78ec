"""The network at rest: its records, admittances and power flow."""
