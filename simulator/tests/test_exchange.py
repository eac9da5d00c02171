"""The plant's end of a real-time test, against a stand-in for the controller on a real broker."""

import numpy as np

from shred_common.text_files import parse_toml
from shred_sim.faults import Sample
from shred_sim.hil.exchange import RealTimeExchange
from shred_sim.hil.plant_io import PlantLinks
from testkit.infrastructure.devices import Peer, repeating
from testkit.infrastructure.mosquitto import Mosquitto

PERIOD_S = 0.01


def test_a_first_reading_that_was_discarded_is_repeated_while_safe_values_keep_coming():
    with Mosquitto() as broker, PlantLinks("mqtt", broker.url, ["a"], ["u"]) as links:
        rig = parse_toml(links.rig_text())

        def tick():
            has_second_reading = controller.messages.qsize() > 1
            controller.publish(rig["actuators"]["u"]["topic"], np.float32(has_second_reading).tobytes())
            if has_second_reading:
                controller.publish(rig["links"]["lab"]["status"], "live")

        with Peer(broker, rig["sensors"]["a"]["topic"]) as controller, repeating(tick, PERIOD_S):
            command = RealTimeExchange(links, lambda: None, PERIOD_S)(Sample(0, np.ones(1)))

    assert command.tolist() == [1]
