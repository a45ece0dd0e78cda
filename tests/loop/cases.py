"""Small cases with feedback, in SI units unless all their numbers are 1."""

import tomllib

SLAB_AND_NODE = tomllib.loads("""
parameters.C = { default = 1, range = [0.5, 2] }
mesh.layers = [{ name = "slab", thickness = 1, cells = 100, growth = 1.04 }]
equation = { conductivity = 1, initial = 0 }
node.tank = { capacity = "C", initial = 1 }
boundary.left = { convection = 1e6, ambient = "tank" }
time = { end = 1, steps = 200, first = 1e-5 }
""")

TUBE = tomllib.loads("""
parameters.W = 41.8
mesh = { bounds = [[0, 2], [0.005, 0.02]], cells = [48, 40], symmetry = "about-x" }
equation.conductivity = [1e-9, 15]
boundary.top.temperature = 80
channel.water = { wall = "bottom", path = [[0, 0], [2, 0]], flow = "W", inlet = 20, convection = 3000 }
outputs.taken = { heat_flow = "bottom" }
outputs.coldest = { min = "bottom" }
outputs.hottest = { max = "bottom" }
outputs.near_start = { point = [0.25, 0.005] }
outputs.near_end = { point = [1.75, 0.005] }
""")

# It starts from the exact profile's chord, at a front of 1 mm.
MELTING = tomllib.loads("""
parameters.wall = { default = 10, range = [5, 20] }
mesh = { bounds = [[0, 1]], cells = 40 }
motion.x = "X*front"
equation = { conductivity = 1.5, capacity = 2.175e6, initial = "wall*(1 - X)" }
boundary = { left.temperature = "wall", right.temperature = 0 }
states.front = { initial = 1e-3, rate = "-into_front/1.5573e8", unit = "m" }
time = { start = 5.428391, end = 3600, steps = 100, first = 0.3 }
outputs.into_front = { heat_flow = "right" }
""")

# The wall only carries the room's loss of 10 W/K to 0 °C: it stores nothing to speak of.
THERMOSTAT = tomllib.loads("""
parameters.heat = { default = 400, range = [300, 500] }
mesh = { bounds = [[0, 0.1]], cells = 4 }
equation = { conductivity = 2, capacity = 1e-3, initial = 0 }
boundary = { left.temperature = 0, right = { convection = 20, ambient = "room" } }
node.room = { capacity = 1e4, initial = 20, power = "heat*heater" }
states.heater = { initial = 0, on = "room < 19", off = "room > 21" }
time = { end = 600, steps = 40 }
outputs.on_time = { expression = "heater", over_time = "integral" }
""")

# A plate with a heater on one face, and a box of air on the other.
BOX = tomllib.loads("""
parameters.h = { default = 50, range = [20, 100] }
inputs.load = { default = "where(t < 300, 2000, 500)", range = [0, 3000] }
mesh = { bounds = [[0, 0.02]], cells = 20 }
equation = { conductivity = 2, capacity = 1e6, initial = 20 }
boundary = { left.heat_flux = "load", right = { convection = "h", ambient = "air" } }
node.air = { capacity = 5000, power = "40*(20 - air)" }
time = { end = 1000, steps = 50 }
outputs.face = { mean = "left" }
""")
