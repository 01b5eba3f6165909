"""The twin of `multimodal`: an amplifier and a potentiostat on one inductive link."""

from implantlab.implants.multimodal import HIGHPASS_HZ
from implantlab.settings import Settings
from sim_backend import actions
from sim_backend.circuits.channels import ChemicalPath, PotentialPath, amplifier_design, converter_design
from sim_backend.circuits.input_pair import INPUT_F
from sim_backend.links.inductive import MULTIMODAL_READER, Reach
from sim_backend.readout import ReadoutTwin, Register
from sim_backend.settings import MultimodalSettings
from sim_backend.sources.electrodes import WorkingElectrode

_LINEAR_RANGE = 2.9  # calibrated to a THD just under 0.3% at 1 mVpp


class MultimodalTwin(ReadoutTwin[MultimodalSettings]):
    inputs = 1
    reach = Reach(35, 11)
    _reader = MULTIMODAL_READER

    def _build(self) -> None:
        self._fibre = WorkingElectrode(1, self._subject, self._files)
        self._sockets.append(self._fibre)
        self._potential = PotentialPath(self._electrodes, self._seed)
        self._chemical = ChemicalPath(self._fibre, self._seed)
        super()._build()

    def _plug_sources(self) -> None:
        self._electrodes.plug(self.settings.source, self.settings.electrodes, input_f=INPUT_F)
        self._fibre.plug(self.settings.chemistry, holding_mv=self.settings.chemical.holding_mv)

    def _begin(self, name: str, start_s: float) -> Register:
        if name == "potential":
            self._potential.begin(
                converter_design(self.settings.potential, linear_range=_LINEAR_RANGE), start_s
            )
            return Register(self._potential, 1, [0])
        self._chemical.begin(self.settings.chemical, start_s)
        return Register(self._chemical, 1, [0])

    def _tune(self) -> None:
        design = amplifier_design(self.settings.potential, highpass_hz=HIGHPASS_HZ)
        self._potential.tune(self._in_place(design))
        self._chemical.tune(supply_v2_per_hz=self.link.supply_v2_per_hz)

    def act(self, parameters: Settings) -> None:
        self._catch_up()
        on_heart = isinstance(parameters, actions.CardiacArrest | actions.Resuscitate)
        chemical = type(parameters) in (*actions.CHEMISTRY_ACTIONS.values(), actions.AddSample)
        (self._fibre if chemical or (on_heart and self._fibre.in_tissue) else self._electrodes).act(
            parameters
        )

    def make_safe(self) -> None:
        self._catch_up()
        self._subject.stop_evoking()
