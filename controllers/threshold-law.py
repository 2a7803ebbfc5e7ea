"""An example of a law in plain Python, for the scenario indonesia: tighten distancing as hospitals fill."""

import fraccontrol as fc


def tiers(t, measured):
    beds = measured["H"]
    return {"dose1": 0.05, "distancing": 0.6 if beds > 150_000 else 0.4 if beds > 90_000 else 0.2}


controller = fc.Law(tiers, period=7, lag=3)
