"""Writers of DART's and Miyoshi's files for the tests. SciPy frames the Fortran records."""

import numpy as np
from scipy.io import FortranFile


def write_miyoshi(path, records, order="<", marker="u4"):
    with FortranFile(path, "w", np.dtype(order + marker)) as file:
        for record in records:
            file.write_record(np.array(record, f"{order}f4"))
    return path


def observation(kind=1, location=(1.0, 0.5, 85000.0, 2), value=1.0, variance=4.0, **more):
    """One observation as DART has it. `extra` lists the records of reals that its kind adds.

    `external` holds the members of a forward operator that was computed beforehand.
    """
    usual = {"quality": 0.0, "seconds": 3600, "days": 153005, "extra": [], "external": []}
    return usual | {"kind": kind, "location": location, "value": value, "variance": variance} | more


def _links(number, count, observation):
    return number - 1 or -1, observation.get("following", number + 1 if number < count else -1), -1


def write_obs_seq_text(path, kinds, observations):
    count = len(observations)
    lines = [" obs_sequence", "obs_type_definitions", f"{len(kinds):12}"]
    lines += [f"{number:12} {name:31}" for number, name in kinds.items()]
    lines += ["  num_copies: 2  num_qc: 1", f"  num_obs: {count}  max_num_obs: {count}"]
    lines += ["truth", "observations", "Data QC", f"  first: 1  last: {count}"]
    for number, one in enumerate(observations, 1):
        lines += [f" OBS {number:12}", "  -7.0", f"{one['value']:26.17E}", f"  {one['quality']}"]
        lines += ["{:12}{:12}{:12}".format(*_links(number, count, one)), "obdef"]
        lines += ["loc1d" if len(one["location"]) == 1 else "loc3d", "  ".join(map(str, one["location"]))]
        lines += ["kind", f"{one['kind']:12}", *(" ".join(map(str, record)) for record in one["extra"])]
        if one["external"]:
            lines += [f"external_FO{len(one['external']):8}{number:8}", " ".join(map(str, one["external"]))]
        lines += [f"{one['seconds']:6} {one['days']:10}", f"{one['variance']:26.17E}"]
    path.write_text("\n".join(lines) + "\n")
    return path


def write_obs_seq_binary(path, kinds, observations, order="<", real="f8", marker="u4"):
    count = len(observations)

    def text(words, size):
        return np.frombuffer(words.ljust(size).encode(), "u1")

    def integers(*numbers):
        return np.array(numbers, f"{order}i4")

    def reals(*numbers):
        return np.array(numbers, order + real)

    with FortranFile(path, "w", np.dtype(order + marker)) as file:
        write = file.write_record
        write(text("obs_sequence", 12))
        write(text("obs_type_definitions", 20))
        write(integers(len(kinds)))
        for number, name in kinds.items():
            write(integers(number), text(name, 31))
        write(integers(2, 1, count, count))
        for label in ("truth", "observations", "Data QC"):
            write(text(label, 64))
        write(integers(1, count))
        for number, one in enumerate(observations, 1):
            for copy in (-7.0, one["value"], one["quality"]):
                write(reals(copy))
            write(integers(*_links(number, count, one)))
            write(reals(*one["location"][:3]), integers(*one["location"][3:]))
            write(integers(one["kind"]))
            for record in one["extra"]:
                write(reals(*record))
            if one["external"]:
                write(integers(len(one["external"]), -123))
                write(reals(*one["external"]))
            write(integers(one["seconds"], one["days"]))
            write(reals(one["variance"]))
    return path
