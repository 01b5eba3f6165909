"""Leases, commands, rules, crashes, stalls and hand-overs in any order, and what holds throughout."""

import itertools
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from implantlab import open_recording
from implantlab.protocol.models import Rule
from implantlab.signals import Block, Gap
from server.rigs.state import Admit, Ask, EndSession, Holder, Revoke, StopRig, Tick, Watch
from server.scheduling.scheduler import Claim, Policy, decide
from server.worker import messages as m
from tests.server.rigs.world import RATE_HZ, World, sawtooth

LEASE_S, STEP_S = 8, 0.1
RULE = Rule(
    name="r", when={"kind": "level", "above": 0}, action="stimulate", refractory_s=0.7, max_per_minute=6
)
people = st.sampled_from([1, 2])
mostly = st.sampled_from([True, True, False])


class AnyOrder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.world = World(folder, self.stimulated)
        self.stack.enter_context(patch("server.worker.recorder.RecordingWriter", self.world.writer))
        self.failures = self.stack.enter_context(patch("server.rigs.controller.log")).exception
        self.world.controllers.subscribe(m.Recorded, lambda _, ending: self.ended.append(ending))
        self.numbers = itertools.count(1)
        self.claims, self.leases = [], {}
        """The queue, and each person's latest lease, which may have ended."""
        self.asks, self.stimuli, self.ended, self.spans = {}, [], [], {}
        self.firsts = {}
        self.frozen, self.unwanted_stimuli = False, 0
        self.may_drive = self.may_stimulate = False
        """What the present holder has asked for, as far as the worker can know."""

    @property
    def state(self):
        return self.world.controller.state

    @property
    def holder(self):
        return next((claim.user for claim in self.claims if claim.granted_at is not None), None)

    def stimulated(self):
        self.stimuli.append(self.world.now)
        self.unwanted_stimuli += not self.may_stimulate

    def schedule(self):
        """What `Turns` does, with a list in place of the database."""
        world, session = self.world, self.state.wanted.session
        if self.holder and not self.state.holds(self.leases[self.holder]) and self.state.settled:
            self.claims = [claim for claim in self.claims if claim.user != self.holder]
        since = session.started_at if session and not session.ending else None
        plan = decide(world.now, self.claims, [], since, Policy(6, 1000, 1))
        if self.holder in plan.ended:
            self.revoke(self.holder)
        self.claims = [
            claim for claim in self.claims if claim.user == self.holder or claim.user not in plan.ended
        ]
        if self.holder is None and plan.holder is not None:
            assert not world.driven, "The next person was let in before the outputs were safe."
            assert self.state.wanted.session is None
            self.claims = [
                replace(c, granted_at=world.now) if c.user == plan.holder else c for c in self.claims
            ]
        for claim in self.claims:
            if claim.granted_at is not None:
                world.controller.tell(Admit(Holder(self.leases[claim.user], None, claim.expires_at)))

    def revoke(self, person):
        self.world.controller.tell(Revoke(self.leases[person], "released", "it was released"))

    def deliver(self):
        """One round of orders to the worker, and of its reports to the lab."""
        if not self.frozen:
            self.deliver_orders()
            self.world.step()
            self.note_session()
        self.world.deliver_reports()
        self.schedule()

    def deliver_orders(self):
        for order in list(self.world.to_worker):
            if isinstance(order, m.Order):
                self.note_order(order)
        self.world.deliver_orders()
        self.note_session()

    def note_order(self, order):
        sent, command = self.state.sent, order.command
        if isinstance(command, m.MakeSafe | m.Stop):
            self.may_drive = False
        elif sent is not None and sent.order is order and sent.ask is not None and sent.ask.hold is not None:
            self.may_drive |= not isinstance(command, m.Act) and command != m.SetRules(rules=())

    def note_session(self):
        recorder = self.world.worker and self.world.worker.rig.sessions.recorder
        if recorder:
            self.spans[recorder.session] = recorder
            self.firsts.setdefault(recorder.session, round(recorder.origin_s * RATE_HZ))

    def settle(self, prompt):
        for _ in range(4 * prompt):
            self.deliver()

    def ask(self, person, command, prompt):
        if person in self.leases:
            held = self.state.holds(self.leases[person])
            self.asks[ticket := next(self.numbers)] = held
            if held and isinstance(command, m.SetRules) and command.rules:
                self.may_stimulate = True
            self.world.controller.tell(Ask(ticket, self.world.controller.hold(self.leases[person]), command))
            self.settle(prompt)

    @initialize(
        recording=st.booleans(),
        armed=mostly,
        seconds=st.sampled_from([1, 5]),
        crash=st.booleans(),
        resume=st.booleans(),
    )
    def begin(self, recording, armed, seconds, crash, resume):
        """Most of what can go wrong needs a rule that has fired, which chance alone would rarely give."""
        self.take(1, True)
        self.start(1, True)
        if recording:
            self.record(1, None, True, resume)
        self.set_rules(1, armed, True)
        self.pass_time(seconds)
        if crash:
            self.kill_worker(1.5)

    @rule(person=people, prompt=mostly)
    def take(self, person, prompt):
        if all(claim.user != person for claim in self.claims):
            self.claims.append(Claim(person, self.world.now, 0))
            self.leases[person] = f"lease {next(self.numbers)}"
        renewed = self.world.now + LEASE_S
        self.claims = [replace(c, expires_at=renewed) if c.user == person else c for c in self.claims]
        self.schedule()
        self.settle(prompt)

    @precondition(lambda self: self.holder)
    @rule(prompt=mostly)
    def evict(self, prompt):
        self.revoke(self.holder)
        self.safe_at_once()
        self.settle(prompt)

    @rule(person=people, prompt=mostly)
    def stop(self, person, prompt):
        held = self.state.holds(self.leases.get(person))
        self.world.controller.tell(StopRig(self.leases.get(person, "none")))
        if held:
            self.safe_at_once()
        self.settle(prompt)

    def safe_at_once(self):
        """With no help from the disk, and no report reaching the lab."""
        if not self.frozen:
            self.deliver_orders()
            self.world.step()
            assert not self.world.driven
            assert self.world.worker is None or not self.world.worker.rig.rules.armed

    @rule(person=people, prompt=mostly)
    def start(self, person, prompt):
        self.ask(person, self.world.start_command(), prompt)

    @rule(person=people, duration_s=st.sampled_from([None, None, 1.0]), prompt=mostly, resume=st.booleans())
    def record(self, person, duration_s, prompt, resume):
        record = self.world.record_command(f"s{next(self.numbers)}", duration_s, resume=resume)
        self.ask(person, self.world.start_command(record=record), prompt)

    @rule(person=people, level=st.integers(0, 2), prompt=mostly)
    def configure(self, person, level, prompt):
        self.ask(person, m.Configure(settings={"level": level}), prompt)

    @rule(person=people, prompt=mostly)
    def refused_action(self, person, prompt):
        self.ask(person, m.Act(name="refused", parameters={}), prompt)

    @rule(person=people, armed=mostly, prompt=mostly)
    def set_rules(self, person, armed, prompt):
        self.ask(person, m.SetRules(rules=(RULE,) * armed), prompt)

    @precondition(lambda self: self.state.wanted.session)
    @rule(reason=st.sampled_from([None, "The quota is used up."]), prompt=mostly)
    def end_session(self, reason, prompt):
        self.world.controller.tell(EndSession(self.state.wanted.session.id, m.EndRecording(reason=reason)))
        self.settle(prompt)

    @rule(watching=st.booleans(), prompt=mostly)
    def watch_and_wake(self, watching, prompt):
        self.world.controller.tell(Watch(frozenset(["cy"] * watching), here=True))
        self.world.controller.tell(Ask(next(self.numbers), None, self.world.start_command()))
        self.settle(prompt)

    @precondition(lambda self: self.world.worker)
    @rule(seconds=st.sampled_from([0, 1.5, 1.5]))
    def kill_worker(self, seconds):
        waiting = [ask.command for ask in self.state.queue] + [
            getattr(o, "command", o) for o in self.world.to_worker
        ]
        rearming = any(isinstance(command, m.SetRules) for command in waiting)
        if self.world.worker.rig.sessions.keeps_the_rig and not rearming:
            self.may_stimulate = False
        self.frozen = False
        self.world.kill()
        self.pass_time(seconds)

    @rule(fault=st.sampled_from(["disk", "worker", "link", None, None]))
    def stall(self, fault):
        self.world.disk.clear() if fault == "disk" else self.world.disk.set()
        self.frozen, self.world.link_down = fault == "worker", fault == "link"

    @rule(seconds=st.sampled_from([0.3, 1, 3, 9]))
    def pass_time(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self.world.now += STEP_S
            self.world.controller.tell(Tick(idle_stop_s=5))
            self.deliver()

    @invariant()
    def one_holder_at_most_and_only_their_commands_are_taken(self):
        assert sum(claim.granted_at is not None for claim in self.claims) <= 1
        if (holder := self.state.wanted.holder) is not None:
            assert holder.lease == self.leases[self.holder]
        for ticket, answer in self.world.controller._answers.items():
            assert answer.error is not None or self.asks.get(ticket, True)
        self.failures.assert_not_called()

    @invariant()
    def outputs_are_driven_only_for_a_holder_who_asked(self):
        assert self.may_drive or not self.world.driven
        if self.state.wanted.holder is None and not self.world.to_worker:
            assert not self.world.driven

    @invariant()
    def a_rule_never_exceeds_its_limits(self):
        assert not self.unwanted_stimuli, "It stimulated unrecorded after a session was cut off."
        times = np.array(self.stimuli)
        assert (np.diff(times) >= RULE.refractory_s - 1e-6).all()
        assert (times[RULE.max_per_minute :] - times[: -RULE.max_per_minute] >= 60 - 1e-6).all()

    @invariant()
    def stored_and_missing_add_up_to_the_time_elapsed(self):
        while self.ended:
            ending = self.ended.pop()
            if (recorder := self.spans.get(ending.session)) is None:
                continue
            recording, first = open_recording(self.world.folder / ending.session), self.firsts[ending.session]
            reached = first
            for item in recording.read("potential"):
                assert isinstance(item, Block | Gap)
                assert item.start == reached
                reached = item.stop
                if isinstance(item, Block):
                    begun = item.segment.start if item.segment.cause == "resumed" else 0
                    assert (item.counts[:, 0] == sawtooth(item.start - begun, item.stop - begun)).all()
            if ending.reason not in ("killed", "It was killed.") and "not be resumed" not in str(
                ending.reason
            ):
                assert abs(reached - first - (recorder.stop_s - recorder.origin_s) * RATE_HZ) <= 1

    def teardown(self):
        """Whatever has happened, the rig comes to rest and every command has its answer."""
        with self.stack:
            try:
                self.stall(None)
                self.claims = [claim for claim in self.claims if claim.user == self.holder]
                if self.holder:
                    self.revoke(self.holder)
                self.world.controller.tell(Watch(frozenset(), here=True))
                self.pass_time(8)
                assert (self.world.worker, self.world.driven, self.state.active) == (None, False, False)
                assert self.asks.keys() <= self.world.controller._answers.keys()
                self.stored_and_missing_add_up_to_the_time_elapsed()
            finally:
                if self.world.worker is not None:
                    self.world.kill()


TestAnyOrder = AnyOrder.TestCase
# Shrinking would take minutes. A failure prints its steps as they are.
TestAnyOrder.settings = settings(
    settings.get_profile("seeded"), max_examples=100, stateful_step_count=30, phases=[Phase.generate]
)
