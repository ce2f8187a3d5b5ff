"""Backward induction with a layer of values for each state of the second factor."""

from sojourn._checks import Array
from sojourn.models.laws import MarkovAdditive
from sojourn.pricing.american import AmericanInduction
from sojourn.pricing.factors.fourier import MatrixFourier
from sojourn.pricing.factors.lattice import Lattice
from sojourn.pricing.factors.regimes import Regimes
from sojourn.pricing.factors.stepping import Steps
from sojourn.pricing.generator import Generator
from sojourn.pricing.induction import Propagator
from sojourn.pricing.job import Scenario
from sojourn.pricing.jumps.induction import DenseInduction, LeapingInduction


class LayeredSteps(DenseInduction):
    def propagator(self, scenario: Scenario, states: Array, level: int) -> Propagator:
        kind = Regimes if self.plan.factor is None else Lattice
        return Steps(kind(self.plan, scenario, states, self.closed, level), level)


class LayeredInduction(LayeredSteps, LeapingInduction):
    pass


class LayeredAmericanInduction(LayeredSteps, AmericanInduction):
    pass


class MatrixInduction(LeapingInduction):
    def propagator(self, scenario: Scenario, states: Array, level: int) -> Propagator:
        assert isinstance(scenario.model, MarkovAdditive)
        modulation = scenario.model._modulation(self.plan.factor, level)
        generator = Generator(self.plan, scenario, states, self.closed, modulation.weights)
        return MatrixFourier(generator, modulation)
