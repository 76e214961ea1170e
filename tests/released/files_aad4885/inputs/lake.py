def step(state, parameters, time):
    return {"level": parameters["memory"] * state["level"] + parameters["inflow"]}
