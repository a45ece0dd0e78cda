"""A thermostat beside a battery cell: it switches a chiller by the core's temperature, which no sensor reaches."""

import ale_heat

ON_ABOVE, OFF_BELOW = 40.0, 36.0  # °C
WARM, CHILLED = 30.0, 10.0

run = ale_heat.train("cell").start({"h": 60}, dt=5, inputs={"heat": 3, "coolant": WARM})
chilling, switches, cores = False, 0, []
while run.time < 3600:
    core = run.step({"coolant": CHILLED if chilling else WARM})["core"]
    if core < OFF_BELOW if chilling else core > ON_ABOVE:
        chilling, switches = not chilling, switches + 1
    if switches:
        cores.append(core)

print(f"The chiller switched {switches} times.")
print(f"The core stayed between {min(cores):.2f} and {max(cores):.2f} °C, ± {run.output_estimates['core']:.1g}.")
