"""Stateful bundles, made once however many tests ask."""

import functools

import shred_edge
from shred_edge.api.heater_demo import CONTROLS, write_logs
from shred_sim.plants.heater import Heater
from testkit.factories.loops import GainSchedule, Loop
from testkit.scratch import kept_folder


def _make_heater(folder):
    write_logs(folder / "logs")
    shred_edge.train(folder / "logs", folder / "run", sensors=Heater.sensors, controls=CONTROLS)
    shred_edge.export(folder / "run", folder / "policy.shred")


def _make_scheduled(folder):
    logs = Loop(GainSchedule).write_logs(folder / "logs")
    shred_edge.train(
        logs, folder / "run", sensors=GainSchedule.sensors, controls=["pump"], epochs=200, rounds=2
    )
    shred_edge.export(folder / "run", folder / "policy.shred")


@functools.cache
def heater_bundle():
    """The path of the clone of the heater's two PI controllers, which is a linear law alone."""
    return kept_folder("heater", _make_heater) / "policy.shred"


@functools.cache
def scheduled_bundle():
    """The path of the clone of a gain-scheduled PI, which has both an integrator and a network."""
    return kept_folder("scheduled", _make_scheduled) / "policy.shred"
