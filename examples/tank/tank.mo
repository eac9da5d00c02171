model tank "A pump that lags fills a tank, which drains through an outlet and a leak"
  parameter Real outlet = 0.02;
  input Real pump(start = 0);
  input Real leak(start = 0);
  output Real level(start = 0.5, fixed = true);
  Real inflow(start = 0, fixed = true);
equation
  der(inflow) = (0.04 * pump - inflow) / 4;
  der(level) = inflow - leak - outlet * sqrt(max(level, 1e-6));
end tank;
