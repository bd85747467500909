from bh_solvers.model.stages.probe import Probe
from bh_solvers.model.stages.propagation import Propagation
from bh_solvers.model.stages.sample import Sample


def plain_stages(propagator, shifter, window, detector):
    return [Probe(), Sample(shifter), Propagation(propagator, window, detector)]
