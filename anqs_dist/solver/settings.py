"""The settings of the method. A run's store keeps them, and a resumed run uses them again."""

from collections.abc import Mapping
from functools import cache
from typing import Any, Self

from pydantic import (
    ModelWrapValidatorHandler,
    SerializerFunctionWrapHandler,
    create_model,
    field_validator,
    model_serializer,
    model_validator,
)

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.methods.anqs.settings import PRESETS
from anqs_dist.methods.registry import METHODS, AutoSettings
from anqs_dist.methods.settings import MethodSettings
from anqs_dist.methods.vmc.settings import LEAST_CHAINS
from anqs_dist.validation import validate


class Settings(AutoSettings):
    """The method and its options. Energies are in hartree.

    Every field is a keyword of ``solve``, a key of a configuration file, and a name for ``--set``. The fields
    from ``samples`` on concern the network of ``anqs``. ``sci`` reads only ``seed`` and ``spin_penalty`` of
    those. ``vmc`` reads ``samples``, ``iterations``, ``max_iterations``, ``seed``, ``checkpoint_every``,
    ``width``, ``dtype``, the learning rate and ``spin_penalty``, with defaults of its own (docs/vmc.md).

    Attributes:
        method: ``anqs`` trains an autoregressive network on its likeliest determinants (arXiv:2408.07625).
            ``sci`` is selected CI with no network. ``vmc`` is variational Monte Carlo with a backflow
            network. ``auto`` chooses between the last two, and is the default if ``accuracy`` is given.
        preset: ``paper`` changes the defaults of ``anqs`` to the recipe of that paper.
        pairs: How to find the pairs of determinants that H couples, which changes only the speed.
            ``strings`` needs integrals; ``terms``, ``batch`` and ``trie`` search over Pauli terms.
        screening: Whether to look for the lowest state in every symmetry sector. If not, the sector of the
            lowest determinant is trusted.
        determinants: The size of the selected space, for all roots together. ``sci`` and several ``roots``
            take 100,000 by default; ``anqs`` otherwise refines its state only if this is given.
        pt2: Whether to add the Epstein-Nesbet second-order correction, and extrapolate.
        coupling_threshold: With ``vmc``, weaker couplings than this are mostly taken from a guess. A smaller
            one gives less noise for more work. Unless it is given, it adapts from its default.
        accuracy: Go on until ``best_estimate`` probably lies this near the exact energy.
        optimize_orbitals: With ``sci``, first rotate the orbitals so that fewer determinants are needed.
        roots: How many of the lowest states to find. More than one are found by a state-averaged selected CI.
        samples: The distinct determinants in each iteration's batch; with ``vmc``, the Markov chains.
        first_samples: Start with a batch of so many, and double it every 50 iterations up to ``samples``.
        iterations: Train for exactly so many in all, instead of until converged.
        max_iterations: The limit if ``iterations`` is not given.
        tolerance: The fall of the mean energy below which a window of iterations counts as stalled.
        seed: Of all random numbers.
        checkpoint_every: The iterations between checkpoints.
        qudit_size: How many qubits the network decides at once.
        width: The units in a hidden layer.
        skip_forced: Whether to skip the network wherever the symmetries leave a qudit only one value.
        dtype: Of the network. Energies are always summed in float64.
        initialisation: Whether the network starts near the ``reference`` determinant, or at ``random``.
        sampler: ``gumbel`` samples without replacement. ``adaptive``, the paper's baseline, draws with
            replacement until enough determinants are distinct.
        adaptive_growth: The factor by which ``adaptive`` raises its number of draws.
        local_energy: Whether the gradient's local energies sum over the batch (``subspace``) or over all
            coupled determinants (``full``). The latter needs ``update="energy"`` and no spin penalty.
        update: ``teacher`` fits the network to its own vector after two Davidson steps in the batch.
            ``energy`` follows the gradient of the variational energy.
        optimizer: SOAP (arXiv:2409.11321) or Adam.
        learning_rate: Before any decay.
        learning_rate_decay: Whether the rate falls with the iterations, and is halved on a plateau.
        sr_samples: On how many of the likeliest determinants to do stochastic reconfiguration; 0 for none.
        sr_until: The last iteration that does so; None for all.
        spin_penalty: The weight of S^2 that is added to H to push higher spins away. ``anqs`` and ``sci``
            start from it, and raise it if a higher spin lies lower than the wanted state. ``vmc`` takes it as
            an upper limit, and uses less while the penalty is noisy. Reported energies are of H alone.
    """

    method: str = "anqs"

    @field_validator("method", mode="before")
    @classmethod
    def _check_name(cls, name: Any) -> Any:
        if not isinstance(name, str) or name not in METHODS:
            *others, last = map(repr, METHODS)
            raise ValueError(f"Input should be {', '.join(others)} or {last}")
        return name

    @model_validator(mode="wrap")
    @classmethod
    def _apply_defaults(cls, given: Any, check: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(given, dict):
            return check(given)
        if given.get("accuracy") is not None:
            given = {"method": "auto"} | given
        if (method := str(given.get("method", "anqs"))) == "anqs":
            return check(PRESETS.get(str(given.get("preset")), {}) | given)
        own = METHODS[method].settings.model_fields if method in METHODS else {}
        defaults = {
            name: each.default
            for name, each in own.items()
            if each.default != cls.model_fields.get(name, each).default
        }
        settings = check(defaults | given)
        settings.model_fields_set.intersection_update(given)
        return settings

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method not in ("sci", "auto") and (changed := self.list_unused()):
            reason = ", which lists no determinants" * (changed[0] in ("determinants", "pt2", "roots"))
            advice = "use method=sci" if changed[0] == "optimize_orbitals" else "leave it out"
            raise ValueError(f"{changed[0]} cannot apply to method={self.method}{reason}; {advice}")
        if self.roots > 1 and self.optimize_orbitals:
            raise ValueError("optimize_orbitals suits the lowest state alone, so it cannot go with roots")
        if self.method == "vmc" and self.samples < LEAST_CHAINS:
            raise ValueError(
                f"method=vmc needs at least {LEAST_CHAINS} samples, its chains, for an error bar"
            )
        return self

    def list_unused(self) -> list[str]:
        """Return the settings that are not at their defaults, although the method does not read them."""
        fields, used = type(self).model_fields, {"method", *METHODS[self.method].settings.model_fields}
        return sorted(name for name in fields.keys() - used if getattr(self, name) != fields[name].default)

    def hand_to(self, method: str) -> dict[str, Any]:
        """Return those of these settings that were given, and that a method reads.

        A whole ``model_dump`` does not tell what was given, so then only those count that are not defaults.
        """
        fields, given = type(self).model_fields, self.model_fields_set
        given = set() if given >= self.model_dump().keys() else given
        names = (name for name, value in self if name in given or value != fields[name].default)
        used = METHODS[method].settings.model_fields
        return {name: getattr(self, name) for name in names if name in used} | {"method": method}

    @model_serializer(mode="wrap")
    def _leave_out_other_methods(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A study names its stored results after this, so the default method's must stay as they are."""
        is_default = self.method == "anqs" and self.accuracy is None
        unused = ("method", "coupling_threshold", "accuracy", "optimize_orbitals") * is_default
        unused += ("roots",) * (self.roots == 1)
        return {name: value for name, value in serialise(self).items() if name not in unused}


def check_settings(given: Mapping[str, Any], *, source: object = None) -> Settings:
    """Return checked settings, with any further ones of a registered method; or raise an ``InputError``."""
    method = METHODS.get(str(given.get("method")))
    return validate(_extend_settings(method.settings) if method else Settings, given, source=source)


@cache
def _extend_settings(own: type[MethodSettings]) -> type[Settings]:
    if own.model_fields.keys() <= Settings.model_fields.keys():
        return Settings
    return create_model("Settings", __base__=(Settings, own))  # type: ignore[arg-type]


def separate_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what belongs to the molecule's options, and all the rest, which is for ``Settings``."""
    molecule = {name: value for name, value in given.items() if name in MoleculeOptions.model_fields}
    return molecule, {name: value for name, value in given.items() if name not in molecule}


def wants_local_orbitals(molecule: Mapping[str, Any], settings: Mapping[str, Any]) -> bool:
    """Tell whether ``orbitals="auto"`` stands for local ones: with ``vmc``, unless an irrep must be kept."""
    is_open = molecule.get("orbitals", "auto") == "auto" and not molecule.get("irrep")
    return is_open and settings.get("method") == "vmc"
