"""A PI controller for the tank. Each episode gets a new instance, and so an empty integrator."""


class PI:
    integral = 0.0

    def __call__(self, observation):
        level, target = observation
        wanted = 2.0 * (target - level) + self.integral
        command = min(max(wanted, 0), 1)
        if (wanted - command) * (target - level) <= 0:  # unless that would wind it up
            self.integral += 0.15 * (target - level)
        return [command]
