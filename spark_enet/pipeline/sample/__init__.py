"""The paper's two steps, a stage a module: pilot, pilot_fit, broadcast, drawing and pilot_check."""
