"""Time DAPPER's methods. `methods.py` runs this in DAPPER's own environment, with the runs as a list in JSON."""

import importlib
import json
import sys
import time

import dapper
import dapper.da_methods
import dapper.tools.progressbar

dapper.tools.progressbar.disable_progbar = True


def seconds(set_up: str, steps: int, name: str, settings: dict, cycles: int) -> float:
    dapper.set_seed(1)
    problem = importlib.import_module(f"dapper.mods.{set_up}").HMM.copy()
    problem.tseq = dapper.mods.Chronology(problem.tseq.dt, dko=steps, Ko=cycles - 1, BurnIn=0)
    truth, observations = problem.simulate()
    method = getattr(dapper.da_methods, name)(**settings)
    started = time.process_time()
    method.assimilate(problem, truth, observations, liveplots=False)
    return time.process_time() - started


def seconds_of_a_cycle(run: list, few: int, many: int) -> float:
    seconds(*run, few)  # It imports what the method needs.
    return (seconds(*run, many) - seconds(*run, few)) / (many - few)


print(json.dumps([seconds_of_a_cycle(run, *cycles) for *run, cycles in json.loads(sys.argv[1])]))
