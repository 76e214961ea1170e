from ._analyze._analyze import analyze as analyze
from ._analyze._outcome import AnalysisOutcome as AnalysisOutcome
from ._calibrate import calibrate as calibrate
from ._outcome import Outcome as Outcome
from ._run import run as run
from ._simulate import simulate as simulate
from ._sweep import sweep as sweep
from ._tune import tune as tune
