"""Networks of capacities and resistances, solved exactly in time. It knows no physics."""
