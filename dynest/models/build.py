"""A spec to a model."""

from dynest.faults import Faults
from dynest.models.dynamic import DynamicModel
from dynest.models.model import Model
from dynest.runtime.journal import Journal
from dynest.solvers.factory import SolverFactory
from dynest.solvers.idle_settings import warn_of_idle_settings
from dynest.spec.decision_tree import TreeSection
from dynest.spec.estimator import takes_exact_values
from dynest.spec.game import GameSection
from dynest.spec.python import PythonSection
from dynest.spec.spec import Spec
from dynest.structure.dynamic.compile import compile_structure
from dynest.structure.features import Feature


def build_model(spec: Spec, journal: Journal) -> Model:
    """Raises the faults of the spec's keys, formulas and data section together."""
    found = Faults()
    section = spec.document.model
    if isinstance(section, TreeSection):
        from dynest.models.tree import TreeModel  # other kinds need not wait for these
        from dynest.structure.tree.compile import compile_tree

        model: Model = TreeModel(spec, compile_tree(spec, section, found, journal), journal)
    elif isinstance(section, GameSection):
        from dynest.models.game import GameModel
        from dynest.structure.game.compile import compile_game

        model = GameModel(spec, compile_game(spec, section, found, journal), journal)
    elif isinstance(section, PythonSection):
        from dynest.models.python import PythonModel

        return PythonModel(spec, journal)
    else:
        structure = compile_structure(spec, section, found, journal)
        if structure.is_continuous and not (found or spec.faults):
            from dynest.models.continuous import ContinuousModel

            model = ContinuousModel(spec, structure, journal)
        else:
            model = DynamicModel(spec, structure, journal)
    if not isinstance(section, TreeSection):
        _check_solution(model.solvers, found)
    if spec.faults or found:
        from dynest.panel.read import data_section_faults  # pandas is slow to import

        # A part that fails only for want of one that was cut out says nothing new.
        gone = {spec.key_place(*keys[:-1]) for keys in spec.cut}
        faults = Faults()
        faults.extend([*spec.faults, *(fault for fault in found if fault.place not in gone)])
        faults.extend([] if spec.cut else data_section_faults(spec, model.wanted))
        faults.raise_any()
    if isinstance(model, DynamicModel) and _needs_data(model):
        from dynest.models.given_data import ModelGivenData

        return ModelGivenData(model)
    return model


def _needs_data(model: DynamicModel) -> bool:
    structure, spec = model.structure, model.spec
    is_exact = takes_exact_values(spec.settings) and not (
        structure.players or spec.document.solution.interpolation
    )
    has_process = any(state.is_discretized and not state.latent for state in structure.states)
    return bool(structure.covariates) or (is_exact and has_process)


def _check_solution(solvers: SolverFactory, faults: Faults) -> None:
    """That the solver takes the model. Other faults may have left it with features that it
    lacks."""
    spec, method, has_faults = solvers.spec, solvers.method, bool(faults or solvers.spec.faults)
    warn_of_idle_settings(solvers, method.trigger is Feature.CONTINUOUS and not has_faults)
    uses = [x for x in solvers.uses if not has_faults or x.feature in method.takes.reasons]
    if spec.cut:  # which may have been its `interpolation`
        uses = [x for x in uses if x.feature is not Feature.VECTOR_AUTOREGRESSION]
    faults.extend(method.takes.faults(spec, uses))
