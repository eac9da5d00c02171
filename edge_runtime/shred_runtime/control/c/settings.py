"""The C supervisor's sizes and constants, taken from a Python supervisor so that the two cannot disagree."""

import math
from collections.abc import Sequence
from dataclasses import fields
from string import Template
from typing import Any

import numpy as np

from shred_bridge.channels import Sensor
from shred_bridge.config.model import Trip
from shred_bridge.readings.timestamps import MAX_LATE_STEPS
from shred_common.missing import MIN_OVERLOAD
from shred_runtime.control import scattered_loss, sensor_validation
from shred_runtime.control.actuators import FADE_STEPS
from shred_runtime.control.imputation import Imputer
from shred_runtime.control.supervisor import MAX_SKIPPED, Supervisor
from shred_runtime.inference.c.graph import require_shape
from shred_runtime.inference.c.program import CommandMap, Supervision, read_source

SOURCES = ("sensors.h", "budget.h", "trips.h", "actuators.h", "supervisor.h")  # each needs those before it
TIME_ROUNDING_S = 5e-7  # a trip's time is rounded to microseconds

Settings = dict[str, Any]


def supervision(reference: Supervisor, on_linux: bool) -> Supervision:
    """What a program needs in order to decide as this supervisor does.

    On Linux, time is in seconds. On a microcontroller, whose caller keeps the period, it counts steps.
    """
    outputs = reference.actuators.outputs.values()
    trips = reference.rigfile.safety.trips if reference.rigfile else ()
    trips = trips or (
        Trip(reference.manifest.sensors[0]),
    )  # one that never trips, since C has no empty array
    sizes = {
        "ACTUATORS": len(outputs),
        "TRIPS": len(trips),
        "INTEGRATES": int(reference.runner.integrates),
        "FADE_STEPS": FADE_STEPS,
        "MAX_LATE_STEPS": MAX_LATE_STEPS,
        "OUTLIER_CONFIRM_COUNT": f"{sensor_validation.OUTLIER_CONFIRM_COUNT}u",
        "OUTLIER_CONFIRM_COUNT_OUT_OF_RANGE": f"{sensor_validation.OUTLIER_CONFIRM_COUNT_OUT_OF_RANGE}u",
        "SHORTEST_WINDOW": scattered_loss.WINDOWS[0],
        "RECOVERY_STEPS": scattered_loss.RECOVERY_STEPS,
        "MAX_FAST_GAP": scattered_loss.MAX_FAST_GAP,
        "MIN_GAPS": scattered_loss.MIN_GAPS,
        "MIN_REGULAR_GAPS": scattered_loss.MIN_REGULAR_GAPS,
    }
    settings = _screening(reference) | _imputation(reference) | _budgets(reference) | _actuators(reference)
    settings |= _trips(trips, reference, on_linux)
    if reference.runner.integrates:
        settings["integrates"] = reference.runner.bundle.arrays("weights")["law.integrates"][0]
    types = Template(read_source(__package__, "types.h")).substitute(
        time="double" if on_linux else "uint32_t", trips=len(trips)
    )
    maps = [CommandMap(each.span, each.matrix, each.is_fed_back) for each in outputs]
    return Supervision(maps, sizes, settings, types)


def _screening(reference: Supervisor) -> Settings:
    validators = reference.validator.sensors
    names = {"low": "trained_low", "high": "trained_high"}
    settings = {
        names.get(each.name, each.name): [getattr(validator, each.name) for validator in validators]
        for each in fields(sensor_validation.SensorValidator)
    }
    low, high = np.transpose([sensor.valid for sensor in reference.budget.sensors])
    return settings | {"valid_low": low.clip(-MIN_OVERLOAD), "valid_high": high.clip(max=MIN_OVERLOAD)}


def _imputation(reference: Supervisor) -> Settings:
    """As correlations, since a covariance in the sensors' units could be beyond a float."""
    imputer = Imputer.of(reference.manifest)
    require_shape("the covariance", imputer.covariance.shape, 2 * (len(reference.manifest.sensors),))
    deviation = np.sqrt(np.diag(imputer.covariance))
    return {
        "deviation": deviation,
        "correlation": imputer.covariance / np.outer(deviation, deviation),
        "settling": imputer.settling,
        "readings_needed": imputer.readings_needed,
    }


def _budgets(reference: Supervisor) -> Settings:
    budget = reference.budget
    sensors: Sequence[Sensor] = budget.sensors
    return {
        "budget": np.floor(budget.per_sensor),
        "has_own_budget": [sensor.budget is not None for sensor in sensors],
        "is_set_point": [sensor.hold for sensor in sensors],
        "is_followed": [index in budget.loss.followed for index in range(len(sensors))],
        "joint_budget": np.floor(budget.joint),
        "startup_budget": budget.startup_budget,
        "startup_readings": budget.startup_readings,
        "max_skipped": min(budget.joint, MAX_SKIPPED),
        "max_shortfall": [scattered_loss.MAX_SHORTFALL, scattered_loss.MAX_SHORTFALL_IN_SAFE],
        "auto_resume": reference.auto_resume,
    }


def _actuators(reference: Supervisor) -> Settings:
    outputs = reference.actuators.outputs.values()
    return {
        "width": [each.width for each in outputs],
        "min": [each.min for each in outputs],
        "max": [each.max for each in outputs],
        "slew": [each.slew for each in outputs],
        "safe": [each.safe[0] for each in outputs],
        "max_coefficient": reference.actuators.max_norm,
        "period_s": reference.manifest.period_s,
    }


def _trips(trips: Sequence[Trip], reference: Supervisor, on_linux: bool) -> Settings:
    index, period_s = reference.manifest.sensors.index, reference.manifest.period_s
    durations_s = [trip.for_s - TIME_ROUNDING_S for trip in trips]
    return {
        "trip_sensor": [index(trip.sensor) for trip in trips],
        "trip_setpoint": [index(trip.setpoint or trip.sensor) for trip in trips],
        "trip_above": [trip.above for trip in trips],
        "trip_below": [trip.below for trip in trips],
        "trip_beyond": [trip.beyond for trip in trips],
        "trip_duration": durations_s if on_linux else [math.ceil(each / period_s) for each in durations_s],
    }
