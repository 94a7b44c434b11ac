"""A spec to a model."""

from dynest.faults import Faults
from dynest.models.dynamic.compile import compile_structure
from dynest.models.dynamic.model import DynamicModel
from dynest.models.dynamic.workshop import check_solution
from dynest.models.protocols import Model
from dynest.models.tree.compile import compile_tree
from dynest.models.tree.model import TreeModel
from dynest.runtime.journal import Journal
from dynest.spec.decision_tree import TreeSection
from dynest.spec.game import GameSection
from dynest.spec.python import PythonSection
from dynest.spec.spec import Spec


def build_model(spec: Spec, journal: Journal) -> Model:
    """Raises the faults of the spec's keys, formulas and data section together."""
    found = Faults()
    section = spec.document.model
    if isinstance(section, TreeSection):
        model: Model = TreeModel(spec, compile_tree(spec, section, found, journal), journal)
    elif isinstance(section, GameSection):
        from dynest.models.game.compile import compile_game  # other kinds need not wait for these
        from dynest.models.game.model import GameModel

        model = GameModel(spec, compile_game(spec, section, found, journal), journal)
    elif isinstance(section, PythonSection):
        from dynest.models.python.model import PythonModel

        return PythonModel(spec, journal)
    else:
        structure = compile_structure(spec, section, found, journal)
        if structure.is_continuous and not (found or spec.faults):
            from dynest.models.continuous.model import ContinuousModel

            model = ContinuousModel(spec, structure, journal)
        else:
            model = DynamicModel(spec, structure, journal)
    if isinstance(model, DynamicModel):
        check_solution(spec, model.structure, found)
    if spec.faults or found:
        from dynest.panel.read import data_section_faults  # pandas is slow to import

        # A part that fails only for want of one that was cut out says nothing new.
        gone = {spec.key_place(*keys[:-1]) for keys in spec.cut}
        faults = Faults()
        faults.extend([*spec.faults, *(fault for fault in found if fault.place not in gone)])
        faults.extend([] if spec.cut else data_section_faults(spec, model.wanted))
        faults.raise_any()
    return model
