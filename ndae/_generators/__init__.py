"""The methods that work generator by generator, from its terminal phasors."""
