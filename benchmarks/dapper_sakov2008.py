"""Time DAPPER's 20-member LETKF on sakov2008. `whole_runs.py` runs this in DAPPER's own environment."""

import json
import sys
import time

import dapper
import dapper.da_methods
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(1)
cycles = int(sys.argv[1])
HMM.tseq.Ko = cycles - 1
truth, observations = HMM.simulate()
method = dapper.da_methods.LETKF(N=20, infl=1.04, rot=True, loc_rad=4)
cpu, wall = time.process_time(), time.perf_counter()
method.assimilate(HMM, truth, observations, liveplots=False)
cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
method.stats.average_in_time()
print(json.dumps({"cpu": cpu / cycles, "wall": wall / cycles, "score": method.avrgs.err.rms.a.val}))
