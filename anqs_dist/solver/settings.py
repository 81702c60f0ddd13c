"""The settings of the method. A run's store keeps them, and a resumed run uses them again."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.methods.anqs.settings import Size, TrainingSettings

CHEMICAL_ACCURACY = 1.6e-3
"""One kcal/mol, in hartree."""

_PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "initialisation": "random",
        "skip_forced": False,
        "update": "energy",
        "optimizer": "adam",
        "learning_rate": 1e-3,
        "learning_rate_decay": False,
        "sr_samples": 100,
        "spin_penalty": 0.0,
        "max_iterations": 20_000,
    },
}
# What ``vmc`` reads beside the keys of ``_VMC_DEFAULTS``, and what ``sci`` reads.
_VMC_SETTINGS = (
    "method",
    "accuracy",
    "coupling_threshold",
    "iterations",
    "seed",
    "dtype",
    "learning_rate_decay",
)
_SCI_SETTINGS = (
    "method",
    "accuracy",
    "optimize_orbitals",
    "determinants",
    "pt2",
    "pairs",
    "roots",
    "screening",
    "seed",
    "spin_penalty",
)
_VMC_DEFAULTS = {
    "samples": 512,
    "width": 64,
    "learning_rate": 0.15,
    "spin_penalty": 0.1,
    "max_iterations": 100_000,
    "checkpoint_every": 1000,
}
_LEAST_CHAINS = 16
# The work of keeping the roots of a sector orthogonal grows as the cube of their number.
_MOST_ROOTS = 100


class Settings(TrainingSettings):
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
        coupling_threshold: With ``vmc``, weaker couplings than this enter a local energy only at random.
            A smaller one gives less noise for more work.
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
        spin_penalty: The weight of S^2 that is added to H to push higher spins away. It is raised if one of
            them lies lower than the wanted state. Reported energies are of H alone.
    """

    method: Literal["anqs", "sci", "vmc", "auto"] = "anqs"
    preset: Literal["default", "paper"] = "default"
    pairs: Literal["auto", "strings", "terms", "batch", "trie"] = "auto"
    screening: bool = True
    determinants: Size | None = None
    pt2: bool = False
    coupling_threshold: Annotated[float, Field(gt=0)] = 0.015
    accuracy: Annotated[float, Field(gt=0)] | None = None
    optimize_orbitals: bool = False
    roots: Annotated[int, Field(ge=1, le=_MOST_ROOTS)] = 1

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if given.get("accuracy") is not None:
            given = {"method": "auto"} | given
        return (
            _VMC_DEFAULTS if given.get("method") == "vmc" else _PRESETS.get(str(given.get("preset")), {})
        ) | given

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method in ("anqs", "vmc") and (changed := self.list_unused()):
            reason = ", which lists no determinants" * (changed[0] in ("determinants", "pt2", "roots"))
            advice = "use method=sci" if changed[0] == "optimize_orbitals" else "leave it out"
            raise ValueError(f"{changed[0]} cannot apply to method={self.method}{reason}; {advice}")
        if self.roots > 1 and self.optimize_orbitals:
            raise ValueError("optimize_orbitals suits the lowest state alone, so it cannot go with roots")
        if self.method == "vmc" and self.samples < _LEAST_CHAINS:
            raise ValueError(
                f"method=vmc needs at least {_LEAST_CHAINS} samples, its chains, for an error bar"
            )
        return self

    def list_unused(self) -> list[str]:
        """Return the settings that are not at their defaults, although the method does not read them."""
        fields = type(self).model_fields
        used = {
            "anqs": fields.keys() - {"coupling_threshold", "optimize_orbitals"},
            "sci": set(_SCI_SETTINGS),
            "vmc": {*_VMC_SETTINGS, *_VMC_DEFAULTS},
            "auto": set(fields),
        }
        return sorted(
            name for name in fields.keys() - used[self.method] if getattr(self, name) != fields[name].default
        )

    def hand_to(self, method: str) -> dict[str, Any]:
        """Return those of these settings that a method reads, and that are not at their defaults."""
        unused = {"method", *self.model_copy(update={"method": method}).list_unused()}
        changed = {name: value for name, value in self if value != type(self).model_fields[name].default}
        return {name: changed[name] for name in changed.keys() - unused} | {"method": method}

    @model_serializer(mode="wrap")
    def _leave_out_other_methods(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A study names its stored results after this, so the default method's must stay as they are."""
        is_default = self.method == "anqs" and self.accuracy is None
        unused = ("method", "coupling_threshold", "accuracy", "optimize_orbitals") * is_default
        unused += ("roots",) * (self.roots == 1)
        return {name: value for name, value in serialise(self).items() if name not in unused}


def separate_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what belongs to the molecule's options, and all the rest, which is for ``Settings``."""
    molecule = {name: value for name, value in given.items() if name in MoleculeOptions.model_fields}
    return molecule, {name: value for name, value in given.items() if name not in molecule}


def wants_local_orbitals(molecule: Mapping[str, Any], settings: Mapping[str, Any]) -> bool:
    """Tell whether ``orbitals="auto"`` stands for local ones: with ``vmc``, unless an irrep must be kept."""
    is_open = molecule.get("orbitals", "auto") == "auto" and not molecule.get("irrep")
    return is_open and settings.get("method") == "vmc"
