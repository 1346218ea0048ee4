from .demand import LogitDemand as LogitDemand
from .demand import Tastes as Tastes
from .fitting import fit_logit as fit_logit
from .kernels import logit as logit
from .options import LogitOptions as LogitOptions
from .problem import ChoiceProblem as ChoiceProblem
from .problem import Utility as Utility
