"""An observer design, and what can be done with it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

import lmi
from grid import InputError, PowerFlowError, Recording, Switching, UnitOutput
from grid.support.clock import on_clock_of
from grid.support.files import PathLike
from grid.support.frame_rates import is_same_rate
from grid.support.inputs import (
    DispatchLike,
    EventsLike,
    Fields,
    RecordingLike,
    as_dispatch,
    as_events,
    as_options,
    as_recording,
)
from grid.support.messages import listing
from grid.support.notebook import summary_html
from ndae._calibration.calibrate import Context
from ndae._calibration.recording import check_recording
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.region import Region
from ndae._design.conditions import Condition, ConditionCheck, OperatingConditions, list_conditions
from ndae._design.design_file import SETTINGS, write_design_file
from ndae._design.statements import describe_conditions
from ndae._numerics.arrays import Index, Real
from ndae._numerics.threads import threads_for, unlocked_property
from ndae._observer.areas.observer import AreasObserver
from ndae._observer.observer import Observer
from ndae._observer.recorded import stream_with_hindsight
from ndae._results.calibration import Calibration
from ndae._results.trajectory import Trajectory
from ndae._statistics.tuning import Tuning


@dataclass(frozen=True, repr=False, kw_only=True)
class Design(ABC):
    """A gain with its proofs. `gamma` is the guaranteed L2 gain, `gamma_optimal` the smallest that any gain has.

    `gamma` holds for the observer as it runs, and in each condition of `over` that is certified. So it can be above
    `gamma_synthesis`, the least that the gain's own Lyapunov matrix can prove. `gamma_optimal` is as the synthesis
    reported it; no certificate covers it.

    `region` is where the guarantee holds for the nonlinear model, if anywhere. `calibration` says how the recording
    that it was made from differed from the case, if it did.
    """

    structure: ClassVar[str]
    matrices: Matrices
    integral: bool
    gamma: float
    gamma_optimal: float
    decay: float
    method: str
    seconds: float
    region: Region | None = None
    calibration: Calibration | None = None
    gamma_synthesis: float = math.inf
    over: OperatingConditions | None = None

    def __repr__(self) -> str:
        return f"<{self.structure} design for {self.model.case.name}: {len(self.pmus)} PMUs, gamma {self.gamma:.4g}>"

    @property
    def model(self) -> Model:
        """The model that it observes."""
        return self.matrices.model

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels that it takes."""
        return tuple(channel.name for channel in self.matrices.channels)

    @property
    def pmus(self) -> tuple[int, ...]:
        """The buses of those channels."""
        return self.matrices.pmus

    @property
    def weak_units(self) -> tuple[str, ...]:
        """The units that the PMUs barely see. They are kept in step with the rest, and their estimates say little."""
        return tuple(self.model.units[k].name for k in self.matrices.leaders)

    @property
    def rate(self) -> float:
        """The frames a second that it was designed for."""
        return self.matrices.rate

    @property
    @abstractmethod
    def gain_norm(self) -> float:
        """The largest singular value of L's differential rows, which is what a gain limit bounds."""

    @property
    def angle_error(self) -> float:
        """The expected RMS error of a rotor angle in degrees, with exact machine data, as `audit` gives it.

        That is what the instruments' and the lines' steady errors leave. It is NaN if there are too many units.
        """
        return math.degrees(math.sqrt(self._unit_variances[0].mean()))

    @property
    def speed_error(self) -> float:
        """The expected RMS error of a speed in mHz, from the PMUs' noise in a grid at rest; or NaN likewise."""
        return 1000 * self.model.case.frequency * math.sqrt(self._unit_variances[1].mean())

    @unlocked_property
    def certificates(self) -> dict[str, lmi.Certificate]:
        """Each guarantee, rechecked from the case and the stored numbers with no solver."""
        return self._all_checks()

    def verify(self) -> lmi.Certificate:
        """The first of `certificates` that fails, or else one for `gamma`."""
        return self._verdict(self.certificates)

    @unlocked_property
    def conditions(self) -> tuple[ConditionCheck, ...]:
        """Whether `gamma` holds in each condition of `over`, rechecked in the same way."""
        return self.certify_over(self.over, gamma_limit=self.gamma) if self.over else ()

    def certify_over(
        self,
        over: OperatingConditions | Fields,
        *,
        gamma_limit: float = math.inf,
        progress: Callable[[str], None] = lambda message: None,
    ) -> tuple[ConditionCheck, ...]:
        """Certify this gain in other conditions, with no new synthesis.

        Args:
            over: `OperatingConditions`, or a dict of its fields.
            gamma_limit: A condition whose γ is above this fails.
            progress: Is called with a line of text as the work goes on.

        Returns:
            The verdict on each condition.
        """
        over = as_options(OperatingConditions, over)
        self._require_certificate()
        if not gamma_limit > 0:
            raise InputError("the limit on γ must be above 0")
        listed, check, outcomes = list_conditions(over, self.matrices), self._condition_checker(over, gamma_limit), []
        for k, condition in enumerate(listed):
            progress(f"certifying condition {k + 1} of {len(listed)}")
            try:
                with threads_for(len(self._estimated)):
                    found = check(condition)
            except (InputError, lmi.SynthesisError) as error:
                reason = "it has no power flow" if isinstance(error, PowerFlowError) else str(error)
                found = ConditionCheck(condition.name, reason=reason)
            if found.holds and found.gamma > gamma_limit:
                found = replace(found, reason=f"its γ is {found.gamma:.4g}, above {gamma_limit:.4g}")
            outcomes.append(found)
        return tuple(outcomes)

    @property
    def certificate(self) -> lmi.Certificate:
        """The result of `verify`."""
        return self.verify()

    @property
    def guarantee(self) -> str:
        """What is guaranteed, for which model and where, in plain words; a line for each statement."""
        if not self.certificate.holds:
            return str(self.certificate)
        *certified, uncertified = self._statements()
        return "\n".join(
            [
                *certified,
                *(describe_conditions(self.over, self.conditions, self.rate) if self.over else []),
                uncertified,
            ]
        )

    def observer(
        self,
        rate: float | None = None,
        *,
        dispatch: DispatchLike = (),
        calibrate: bool = True,
        accuracy: Accuracy | Fields | None = None,
        tuning: Tuning | Fields | None = None,
    ) -> Observer | AreasObserver:
        """Make a running observer, which takes frames one by one.

        Args:
            rate: Frames a second; by default, the rate that was designed for.
            dispatch: The units' output near the start, as SCADA gives it: from `read_dispatch`, or the file.
            calibrate: Fit the operating point and the channels' errors to the frames. Without that, the observer is
                exactly the one that was certified.
            accuracy: How good the instruments and the data are: an `Accuracy`, or a dict of its fields.
            tuning: The false-alarm rate and the other settings of the diagnosis: a `Tuning`, or a dict of its fields.

        Returns:
            A new observer. Give it each frame with `step`.
        """
        dispatch, accuracy = as_dispatch(dispatch, self.model.source), as_options(Accuracy, accuracy)
        self._require_certificate()
        if dispatch and not calibrate:
            raise InputError("a dispatch is used by the calibration; do not give one and also turn that off")
        if rate is None or is_same_rate(rate, self.rate):
            rate = self.rate
        return self._observer(rate, dispatch, calibrate, accuracy, as_options(Tuning, tuning))

    def estimate(
        self,
        recording: RecordingLike,
        start: ArrayLike | None = None,
        *,
        events: EventsLike = (),
        check: bool = True,
        dispatch: DispatchLike = (),
        calibrate: bool = True,
        accuracy: Accuracy | Fields | None = None,
        tuning: Tuning | Fields | None = None,
    ) -> Trajectory:
        """Run the observer over a recording.

        Args:
            recording: A recording, its file or files, or a DataFrame with the standard column names.
            start: A value for each of `model.labels`. By default it starts from the operating point.
            events: The branches that are known to switch: from `read_events`, or the file. Others are detected.
            check: First look for mistakes that the observer would not correct, such as a file in kV, and stop at any.
            dispatch: The units' output near the start, as SCADA gives it: from `read_dispatch`, or the file.
            calibrate: Fit the operating point and the channels' errors to the frames. Without that, the observer is
                exactly the one that was certified.
            accuracy: How good the instruments and the data are: an `Accuracy`, or a dict of its fields.
            tuning: The false-alarm rate and the other settings of the diagnosis: a `Tuning`, or a dict of its fields.

        Returns:
            Every machine state and bus voltage at each frame, with a verdict, error bars and the events.

        Examples:
            >>> import ndae
            >>> run = ndae.simulate("wscc9", {"duration": 5, "events": [ndae.BusFault(time=3, bus=5, x=0.02)]})
            >>> estimate = ndae.design("wscc9").estimate(run.pmu)
            >>> estimate.events[0].bus, estimate.errors(run.truth)["delta"] < 0.005
            (5, True)
        """
        return next(
            self.stream(
                [as_recording(recording, self.model.source)],
                start,
                events=events,
                check=check,
                dispatch=dispatch,
                calibrate=calibrate,
                accuracy=accuracy,
                tuning=tuning,
            )
        )

    def stream(
        self,
        parts: Iterable[Recording],
        start: ArrayLike | None = None,
        *,
        events: EventsLike = (),
        check: bool = True,
        dispatch: DispatchLike = (),
        calibrate: bool = True,
        accuracy: Accuracy | Fields | None = None,
        tuning: Tuning | Fields | None = None,
    ) -> Iterator[Trajectory]:
        """Run the observer over a long recording, in constant memory.

        Args:
            parts: Its consecutive parts, from `stream_recording`.
            start: A value for each of `model.labels`. By default it starts from the operating point.
            events: The branches that are known to switch: from `read_events`, or the file. Others are detected.
            check: First look for mistakes that the observer would not correct, such as a file in kV, and stop at any.
            dispatch: The units' output near the start, as SCADA gives it: from `read_dispatch`, or the file.
            calibrate: Fit the operating point and the channels' errors to the frames. Without that, the observer is
                exactly the one that was certified.
            accuracy: How good the instruments and the data are: an `Accuracy`, or a dict of its fields.
            tuning: The false-alarm rate and the other settings of the diagnosis: a `Tuning`, or a dict of its fields.

        Yields:
            The estimate of each part.
        """
        events = as_events(events, self.model.source)
        parts = iter(parts)
        first = next(parts)
        observer = self.observer(first.rate, dispatch=dispatch, calibrate=calibrate, accuracy=accuracy, tuning=tuning)
        events = [replace(event, time=on_clock_of(first.time[0], event.time)) for event in events]
        observer.plan(events)
        if check:
            known = Context(accuracy=as_options(Accuracy, accuracy), tuning=as_options(Tuning, tuning))
            check_recording(
                self._as_at_start(events, first.time[0]), observer.phasors_of(first), first, known, calibrate
            )
        yield from stream_with_hindsight(observer, chain([first], parts), start)

    def _as_at_start(self, events: Sequence[Switching], time: float) -> Matrices:
        """The grid as filed, with the first second's switchings. The recording may not be of the design's day."""
        filed = self.model.filed
        case = filed.case
        for e in sorted((e for e in events if e.time <= time + 1), key=lambda e: e.time):
            case = case.with_branch(case.find_branch(e.from_bus, e.to_bus, e.circuit), e.action == "close")
        return replace(self.matrices, model=filed, switched=None if case is filed.case else case)

    def save(self, path: PathLike) -> None:
        """Write a design file at `path`, which holds the case too."""
        write_design_file(path, self.model.source, *self._entries())

    def export(self, path: PathLike) -> None:
        """Write a central design's Z, A, Bw, C, Dw, Gamma, L, gamma and their labels to a MATLAB file at `path`."""
        raise InputError("only a central design has one system and gain to export")

    def _entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A design file's description and its arrays, without the case."""
        description, arrays = self._file_entries()
        description |= {name: getattr(self, name) for name in (*SETTINGS, "structure")}
        description["over"] = self.over and asdict(self.over)
        return description, arrays | {"gamma": self.gamma, "gamma_synthesis": self._level}

    @abstractmethod
    def _file_entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What this structure adds to a design file's description, and to its arrays."""

    @abstractmethod
    def _check(self) -> dict[str, lmi.Certificate]:
        """The verdict on each stored Lyapunov matrix."""

    @abstractmethod
    def _all_checks(self) -> dict[str, lmi.Certificate]:
        """Those, with the running observer's gain against the grid in continuous time."""

    @abstractmethod
    def _condition_checker(self, over: OperatingConditions, limit: float) -> Callable[[Condition], ConditionCheck]:
        """The check of one condition, which may raise `InputError` or `SynthesisError` in place of a verdict."""

    @abstractmethod
    def _find_unit_variances(self) -> Real:
        """A row for each unit's angle, and one for its speed."""

    @abstractmethod
    def _statements(self) -> list[str]:
        """What is certified, and last what is not."""

    @abstractmethod
    def _observer(
        self, rate: float, dispatch: Sequence[UnitOutput], calibrate: bool, accuracy: Accuracy, tuning: Tuning
    ) -> Observer | AreasObserver: ...

    @property
    def _description(self) -> str:
        """The gain in a few words."""
        return f"A {self.structure} gain"

    @property
    def _centre(self) -> str:
        """Where the model is at rest, in words."""
        return "the power flow" if self.model.filed is self.model else "the recording's operating point"

    @property
    def _estimated(self) -> Index:
        return self.matrices.estimated(self.integral)

    @property
    def _level(self) -> float:
        """The γ that the gain's own Lyapunov matrix must prove; NaN if either stored one is."""
        return float(np.minimum(self.gamma_synthesis, self.gamma))

    @unlocked_property
    def _unit_variances(self) -> Real:
        with threads_for(len(self._estimated)):
            return self._find_unit_variances()

    @unlocked_property
    def _proofs(self) -> dict[str, lmi.Certificate]:
        with threads_for(len(self._estimated)):
            return self._check()

    @property
    def _proof_verdict(self) -> lmi.Certificate:
        """As `verify`, without the frequency response. That is enough to know that the observer can be run."""
        return self._verdict(self._proofs)

    def _verdict(self, certificates: dict[str, lmi.Certificate]) -> lmi.Certificate:
        for name, found in certificates.items():
            if not found.holds:
                return replace(found, reason=f"{name}: {found.reason}")
        within = [found for found in certificates.values() if found.gamma <= self.gamma]
        return replace(max(within, key=lambda found: found.gamma), gamma=self.gamma)

    def _changed(self, **fields: Any) -> Self:
        """As `replace`, for changes that leave the gain and its proofs as they are, and so need no second check."""
        other = replace(self, **fields)
        kept = vars(self).keys() - vars(other).keys() - {"certificates", "conditions"}
        return other._knowing(**{name: vars(self)[name] for name in kept})

    def _knowing(self, **cached: Any) -> Self:
        """Hand it cached properties that the synthesis has worked out. On a large grid, each takes many seconds."""
        vars(self).update(cached)
        return self

    def _require_certificate(self) -> None:
        if not (verdict := self._proof_verdict).holds:
            raise InputError(f"the design fails its certificate: {verdict.reason}; design it again")

    def _require_own_rate(self, rate: float) -> None:
        if rate != self.rate:
            raise InputError(f"the gain is for {self.rate:g} frames/s, not {rate:g}; design again with --rate {rate:g}")

    def _repr_html_(self) -> str:
        facts = f"PMUs at buses {listing(self.pmus)}; {self.rate:g} frames/s; γ = {self.gamma:.4g}."
        return summary_html(f"A design for {self.model.case.name}", [f"{self._description}.", facts, self.guarantee])
