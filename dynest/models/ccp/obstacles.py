"""What keeps a model from being estimated from choice probabilities."""

from dynest.faults import Fault
from dynest.models.dynamic.structure import Structure
from dynest.models.names import keys_in, name_of
from dynest.models.taste.family import NoTastes
from dynest.spec.spec import Spec


def ccp_obstacles(spec: Spec, structure: Structure, known_types: bool) -> list[Fault]:
    place, found = spec.key_place("model", "choices"), []
    alternatives = structure.deciders[0].alternatives
    if len(alternatives) < 2:
        hint = "Use 'method: ml' or 'smm'."
        return [Fault("choice probabilities need two or more choices", place, hint)]
    if isinstance(structure.family, NoTastes):
        message = "choice probabilities can be inverted only under additive taste shocks"
        found.append(Fault(message, place, "Add 'taste_shocks: logit', or use 'method: smm'."))
    if spec.document.solution.interpolation:
        message = "choice probabilities need every state listed, which interpolation does not do"
        hint = "Remove it, or use 'method: ml'."
        found.append(Fault(message, spec.key_place("solution", "interpolation"), hint))
    formulas = [x for each in alternatives for x in (each.payoff, each.available)]
    for name in map(name_of, keys_in(formulas, "normal")):
        message = (
            f"the normal shock '{name}' moves choices, but inverting their probabilities needs"
            " taste shocks to be the only unobserved ones"
        )
        hint = "Use 'method: ml' or 'smm', or keep the shock to outcomes."
        found.append(Fault(message, spec.key_place("model", "shocks", name), hint))
    for trait in structure.traits if known_types else ():
        if trait.latent:
            message = (
                f"the trait '{trait.variable.name}' is latent, so the data do not show each"
                " state's choice probabilities"
            )
            found.append(Fault(message, trait.place, "Use 'method: ccp_em' or 'npl'."))
    return found
