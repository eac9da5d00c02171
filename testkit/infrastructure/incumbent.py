"""The heater's PI controllers as a process of their own: `python -m ... PORT PREFIX`.

They answer each reading on `readings` with commands on PREFIX/q1 and PREFIX/q2. Their integrators track what
is published on rig/applied1 and rig/applied2, if anything is.
"""

import json
import sys

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

GAINS, STEP_OVER_RESET_TIME = {"1": 8.0, "2": 14.0}, 5 / 150


def main(port, prefix):
    integrals, commands, applied = dict.fromkeys(GAINS, 0.0), dict.fromkeys(GAINS, 0.0), {}

    def on_message(client, _, message):
        if message.topic != "readings":
            applied[message.topic[-1]] = float(message.payload)
            return
        reading = json.loads(message.payload)
        for n, gain in GAINS.items():
            integrals[n] += STEP_OVER_RESET_TIME * (applied.pop(n, commands[n]) - commands[n])
            proportional = gain * (reading[f"SP{n}"] - reading[f"T{n}"])
            wanted = proportional + integrals[n]
            commands[n] = min(max(wanted, 0), 100)
            if (wanted - commands[n]) * proportional <= 0:
                integrals[n] += STEP_OVER_RESET_TIME * proportional
            client.publish(f"{prefix}/q{n}", repr(commands[n]))

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = on_message
    client.on_subscribe = lambda *_: print("ready", flush=True)
    client.connect("127.0.0.1", int(port))
    client.subscribe([(topic, 0) for topic in ("readings", "rig/applied1", "rig/applied2")])
    client.loop_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
